"""The first pass, on a copy that is thrown away: what does the model do besides computing?"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support.memory import require_memory
from .._support.messages import warn
from .contents import tensors_in
from .copies import in_eval_mode, template_of
from .layers import named_tensors, size_of
from .outputs import Outputs
from .running import Runner


class Start(NamedTuple):
    """The template of all copies, and what the first pass has shown.

    Attributes:
        written: the names of the tensors that the model's eval() or pass changes.
        gives_nan: whether its outputs are NaN, and not at the padding alone.
    """

    template: nn.Module
    written: set[str]
    gives_nan: bool

    def warn_of_nan(self, argument: str) -> None:
        """Enough for the gates, which fit nothing on the batch."""
        if self.gives_nan:
            warn(
                f"on {argument}, the model's outputs are NaN, so no cut can be checked on it; look "
                "for NaN in that batch and in the weights"
            )


def start_work(model: nn.Module, runner: Runner) -> Start:
    if runner.device.type == "cpu":
        size = size_of(model)
        require_memory(2 * size, "holding the model and one copy", "use a lower precision")
    written, gives_nan = _first_pass(model, runner)
    return Start(template_of(model, written), written, gives_nan)


def not_finite(what: str, model: nn.Module, runner: Runner, number: int) -> ValueError:
    """The error to raise, with its likely cause."""
    broken = [name for name, param in model.named_parameters() if not param.isfinite().all()]
    if not _is_finite(runner.batches[number]):
        cause = "that batch holds NaN or infinity"
    elif broken:
        cause = f"model's {broken[0]} holds NaN or infinity"
    else:
        cause = "the model overflows, or divides 0 by 0"
    return ValueError(f"on batches[{number}], {what} are not finite: {cause}")


def _first_pass(model: nn.Module, runner: Runner) -> tuple[set[str], bool]:
    """`Start`'s `written` and `gives_nan`. The copy is freed before the next one is made."""
    given, trial = named_tensors(model), in_eval_mode(model)
    outputs = runner.outputs(trial, 0)
    if not outputs.floats:
        raise ValueError(
            "model returned no float tensor that has entries, on the first batch; "
            "pass a run= that returns its raw scores"
        )
    after = named_tensors(trial)
    written = {name for name, tensor in given.items() if not _is_same(after.get(name), tensor)}
    return written, _gives_nan(outputs, runner.batches[0])


def _gives_nan(outputs: Outputs, batch: Any) -> bool:
    floats = outputs.floats.values()
    if _is_finite(batch):  # then some NaN may be at the padding alone
        return all(tensor.isnan().all() for tensor in floats)
    return all(tensor.isnan().any() for tensor in floats)


def _is_finite(batch: Any) -> bool:
    dense = (tensor for tensor in tensors_in(batch) if tensor.layout == torch.strided)
    return all(tensor.isfinite().all() for tensor in dense)


def _is_same(found: Tensor | None, given: Tensor) -> bool:
    if found is None or (found.shape, found.device) != (given.shape, given.device):
        return False
    if given.layout != torch.strided:
        found, given = found.to_dense(), given.to_dense()
    return bool(((found == given) | (given != given)).all())
