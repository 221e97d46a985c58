"""Rerank retrieved results for diversity."""

from .front import rerank

__all__ = ["rerank"]
