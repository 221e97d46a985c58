"""All that knows the pickles and checkpoints of earlier releases."""

from .modules import (
    objective_attributes,
    register_old_names,
    register_selector_names,
    set_attributes,
)
from .optimizers import checkpoint_entry, optimizer_attributes

__all__ = [
    "checkpoint_entry",
    "objective_attributes",
    "optimizer_attributes",
    "register_old_names",
    "register_selector_names",
    "set_attributes",
]
