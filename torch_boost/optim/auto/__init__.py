"""`AutoBoost`: its update rule, its scout, its horizon, and the optimizer that it drives."""

from .optimizer import AutoBoost

__all__ = ["AutoBoost"]
