"""From a trained model to a smaller one.

`pipeline.py` orders the steps. `tracing.py` finds the blocks, and `cutting.py` cuts and checks
them, through `resizing.py`. `choosing.py` ranks each block's units, and `sharing.py` decides how
many stay, by `costs.py` and `uniform.py`. `refitting.py` then mends the weights. Both rest on
`least_squares.py`, whose rows come from `sampling.py`, and are measured by `judging.py`.
"""

from .loading import load_pruned
from .pipeline import prune
from .report import Pruned

__all__ = ["Pruned", "load_pruned", "prune"]
