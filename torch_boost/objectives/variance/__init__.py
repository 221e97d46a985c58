"""The variance of some targets that a subset of columns explains.

`objective.py` reads the data. For subsets, `regression.py` standardizes and fits it in NumPy,
`span.py` updates a fit column by column, and `states.py` offers that to `select`. `relaxed.py` is
f(x), in torch.
"""

from .objective import ExplainedVariance

__all__ = ["ExplainedVariance"]
