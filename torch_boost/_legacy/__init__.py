"""All that knows the pickles and checkpoints of earlier releases."""

from .modules import register_old_names, register_selector_names, renamed
from .optimizers import checkpoint_entry, optimizer_attributes

__all__ = [
    "checkpoint_entry",
    "optimizer_attributes",
    "register_old_names",
    "register_selector_names",
    "renamed",
]
