"""Modules that learn which features or units of a network to keep."""

from .gate import Gate
from .layer_gates import LayerGates

__all__ = ["Gate", "LayerGates"]
