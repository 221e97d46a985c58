"""Modules that learn which features or units of a network to keep."""

from . import owner  # noqa: F401 (it lets the optimizers find gates)
from .gate import Gate
from .layer_gates import LayerGates

__all__ = ["Gate", "LayerGates"]
