"""`AutoBoost`: its update rules, its scout, its samples and its horizon."""

from .optimizer import AutoBoost

__all__ = ["AutoBoost"]
