"""From a trained model to a smaller one. `arguments.py` has `prune`, and `pipeline.py` its steps.

Copying:    `starting.py` makes the template, by `copies.py` and `rebinding.py`.
Calling:    `running.py` runs a copy on `batches.py`, under `guard.py`, and reads `outputs.py`.
Stages:     `stages.py` finds where a pass can pause, and `replay.py` runs one stage at a time.
Padding:    `padding.py` tells what is real, from `masks.py` and `probing.py`.
Groups:     `tracing.py` finds `groups.py`, by `wiring.py`.
Checking:   `checking.py` and `other_uses.py` try their cuts.
Costs:      `counting.py` measures them, and `costs.py` gives them for any widths.
Choosing:   `choosing.py` ranks the units, by `weighing.py` and `pricing.py`, for `planning.py`.
Refitting:  `refitting.py` mends the weights, by `least_squares.py`, as measured by `judging.py`.
Cutting:    `cutting.py` and `loading.py` both end in `resizing.py` and `attributes.py`.
"""

from .arguments import prune
from .loading import load_pruned
from .report import Pruned

__all__ = ["Pruned", "load_pruned", "prune"]
