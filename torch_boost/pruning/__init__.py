"""From a trained model to a smaller one. `pipeline.py` orders the steps.

Copying:    `starting.py` makes the working copy, by `copies.py` and `rebinding.py`.
Calling:    `running.py` runs a copy on `batches.py`, under `guard.py`, and reads `outputs.py`.
Padding:    `padding.py` tells what is real, from `masks.py` and `probing.py`.
Blocks:     `tracing.py` finds them, and `checking.py` and `other_uses.py` try their cuts.
Costs:      `counting.py` measures them, and `costs.py` gives them for any widths.
Choosing:   `choosing.py` ranks each block's units, and `planning.py` decides how many stay.
Refitting:  `refitting.py` mends the weights, by `least_squares.py`, as measured by `judging.py`.
Cutting:    `cutting.py` and `loading.py` both end in `resizing.py` and `attributes.py`.
"""

from .loading import load_pruned
from .pipeline import prune
from .report import Pruned

__all__ = ["Pruned", "load_pruned", "prune"]
