"""Save the files of a new checkpoint format: `python tests/helpers/save_checkpoints.py`."""

import copy
from pathlib import Path

import torch
from gated import GATE_KINDS, distil, trained
from runs import KINDS, PAPER_KINDS, advance, backward, build, start
from stored import sampling

from torch_boost.optim.checkpoint import VERSION


def optimizers_file(kind):
    x = start()
    optimizer = build(kind, [x], **({"tau": 1} if kind in PAPER_KINDS else {}))
    advance(optimizer, x, 5)
    deferred = [optimizer.defer().round] if "delayed" in kind else []
    saved = {"x": advance(optimizer, x), "optimizer": copy.deepcopy(optimizer.state_dict())}
    for played in deferred:
        optimizer.deliver(played, lambda: backward(optimizer, x))
    later = advance(optimizer, x, 5)
    return saved | {"deferred": deferred, "later": later, "solution": optimizer.solution()[0]}


def samples_entry(rounds):
    optimizer = sampling(rounds)
    (x,) = optimizer.param_groups[0]["params"]
    saved = copy.deepcopy({"x": x.detach(), "optimizer": optimizer.state_dict()})
    return saved | {"later": advance(optimizer, x, 3)}


def gates_entry(kind):
    model, gates, optimizer = trained(kind, batches=12)
    saved = copy.deepcopy({"gates": gates.state_dict(), "optimizer": optimizer.state_dict()})
    saved["indices"] = gates.indices
    distil(model, optimizer, 3)
    return saved | {"later": gates.weight.detach()}


if __name__ == "__main__":
    files = {kind.replace(" ", "-"): optimizers_file(kind) for kind in KINDS}
    files["gates"] = {kind: gates_entry(kind) for kind in GATE_KINDS}
    files["samples"] = [samples_entry(rounds) for rounds in (6, 25)]
    for name, content in files.items():
        path = Path(__file__).parents[1] / "checkpoints" / f"v{VERSION}-{name}.pt"
        with path.open("xb") as file:  # a released file never changes
            torch.save(content, file)
