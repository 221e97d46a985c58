"""The variance of some targets that a subset of columns explains.

`objective.py` holds the data. For subsets, `regression.py` standardizes and fits it in NumPy,
`span.py` updates a fit column by column, and `columns.py` and `groups.py` offer that to `select`,
through `spares.py`. `wide_groups.py` fits large groups whole.
`elimination.py` orders the columns, also for `prune`. `relaxed.py` is f(x), in torch.
"""

from .objective import ExplainedVariance

__all__ = ["ExplainedVariance"]
