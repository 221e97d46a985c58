"""`DelayedFeedback`, and its ledger of the feedback that is under way."""

from .optimizer import DelayedFeedback, Ticket

__all__ = ["DelayedFeedback", "Ticket"]
