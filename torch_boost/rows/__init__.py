"""Representative rows of feature matrices that are large, streamed or spread over processes.

`estimator.SubsetSelector` is not imported here, because it imports scikit-learn.
"""

from .dataset import WeightedSubset

__all__ = ["WeightedSubset"]
