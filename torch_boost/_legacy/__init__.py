"""All that knows the pickles and checkpoints of earlier releases."""

from .attributes import objective_attributes, set_attributes, table_attributes
from .gates import gate_attributes
from .modules import register_old_names
from .optimizers import checkpoint_entry, optimizer_attributes

__all__ = [
    "checkpoint_entry",
    "gate_attributes",
    "objective_attributes",
    "optimizer_attributes",
    "register_old_names",
    "set_attributes",
    "table_attributes",
]
