"""Support for Lightning's `Trainer`. Importing this module imports Lightning."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from . import _legacy
from ._support.messages import warn
from .optim import DelayedFeedback
from .optim.attach import Attachment
from .optim.base import ProjectedOptimizer
from .optim.buffers import BufferGuard

__all__ = ["BoostCallback"]


class BoostCallback(Callback):
    """Hold the query point in the parameters during each of Lightning's training batches.

    Lightning never calls `optimizer.train()`, and runs accumulated batches outside `step()`, so
    gradient accumulation needs this. With `BoostedAscent` or `Boosted`, batch norm statistics are
    guarded only if `training_step` calls `self(...)`, and there is a warning otherwise.

    Examples:
        >>> import lightning
        >>> from torch_boost.lightning import BoostCallback
        >>> trainer = lightning.Trainer(callbacks=[BoostCallback()], logger=False)
    """

    def __init__(self) -> None:
        self._attachments: list[Attachment] = []
        self._guard = BufferGuard()
        self._has_warned = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_legacy.callback_attributes(state))

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Other callbacks may save the model in the middle of a batch.
        self._attachments = [Attachment(opt, pl_module, shifts=False) for opt in _ours(trainer)]

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, *args: object
    ) -> None:
        for optimizer in _ours(trainer):
            optimizer.train()
            if optimizer.visits_iterate and optimizer.query.is_displaced:
                self._guard.protect(pl_module)

    def on_after_backward(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Callbacks that come before this one may average the weights at the end of the batch.
        if pl_module.automatic_optimization:
            self._show_iterate(trainer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *args: object
    ) -> None:
        self._show_iterate(trainer)
        pairs = zip(_ours(trainer), self._attachments)
        are_buffers_right = all(opt.visits_iterate or hooks.passes for opt, hooks in pairs)
        if are_buffers_right or self._has_warned:
            return
        self._has_warned = True
        if any(getattr(m, "track_running_stats", False) for m in pl_module.modules()):
            warn(
                "training_step does not call the module itself, so running statistics after a "
                "constrained parameter reflect z·x. Call self(...), or use AutoBoost, or finish "
                "with torch.optim.swa_utils.update_bn"
            )

    def on_train_epoch_end(self, trainer: Trainer, *args: object) -> None:
        self._show_iterate(trainer)  # a module can end the epoch at the start of a batch

    def on_validation_start(self, trainer: Trainer, *args: object) -> None:
        self._enter_eval_mode(trainer)

    def _show_iterate(self, trainer: Trainer) -> None:
        self._guard.release()
        for optimizer in _ours(trainer):
            optimizer.query.restore()

    def _enter_eval_mode(self, trainer: Trainer) -> None:
        self._guard.release()
        for optimizer in _ours(trainer):
            optimizer.eval()

    def on_train_end(self, trainer: Trainer, *args: object) -> None:
        self._enter_eval_mode(trainer)
        while self._attachments:
            self._attachments.pop().remove()

    def on_exception(self, trainer: Trainer, *args: object) -> None:
        self.on_train_end(trainer)


def _ours(trainer: Trainer) -> list[ProjectedOptimizer]:
    """The trainer's optimizers that have a query point, without any wrapper for delays."""
    cores = [o.optimizer if isinstance(o, DelayedFeedback) else o for o in trainer.optimizers]
    return [core for core in cores if isinstance(core, ProjectedOptimizer)]
