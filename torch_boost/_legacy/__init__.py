"""All that knows the pickles and checkpoints of earlier releases."""

from .attributes import (
    attachment_attributes,
    objective_attributes,
    set_attributes,
    table_attributes,
)
from .gates import gate_attributes, gate_numbers
from .modules import register_old_names
from .optimizers import callback_attributes, checkpoint_entry, is_plain_entry, optimizer_attributes
from .selectors import selector_attributes

__all__ = [
    "attachment_attributes",
    "callback_attributes",
    "checkpoint_entry",
    "gate_attributes",
    "gate_numbers",
    "is_plain_entry",
    "objective_attributes",
    "optimizer_attributes",
    "register_old_names",
    "selector_attributes",
    "set_attributes",
    "table_attributes",
]
