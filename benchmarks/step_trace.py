"""Count the package's functions and files that one step runs.

    python benchmarks/step_trace.py [--list]

Comprehensions are not counted, and compiled kernels are not seen.
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from report import table

import torch_boost as tb

PACKAGE = Path(tb.__file__).parent
COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")
RULE = ("optim/auto/rule.py", "optim/auto/per_row.py")
EARLIER_STEPS = 4  # the first ones also check the gradient's sign

OPTIMIZERS: dict[str, Callable[[list[torch.Tensor]], Any]] = {
    "AutoBoost": lambda params: tb.AutoBoost(params, tb.Budget(3), seed=0),
    "BoostedAscent": lambda params: tb.BoostedAscent(params, tb.Budget(3), seed=0),
    "DelayedFeedback(AutoBoost)": lambda params: tb.DelayedFeedback(
        tb.AutoBoost(params, tb.Budget(3), seed=0), 2
    ),
}


def calls_of(function: Callable[[], object]) -> dict[str, set[str]]:
    """The names of the functions that run, by file."""
    calls = defaultdict(set)

    def note(frame: FrameType, event: str, _: object) -> None:
        code, path = frame.f_code, Path(frame.f_code.co_filename)
        if event == "call" and path.is_relative_to(PACKAGE) and code.co_name not in COMPREHENSIONS:
            calls[path.relative_to(PACKAGE).as_posix()].add(code.co_qualname)

    sys.setprofile(note)
    try:
        function()
    finally:
        sys.setprofile(None)
    return calls


def calls_of_a_step(name: str) -> dict[str, set[str]]:
    x = torch.nn.Parameter(torch.zeros(20))
    optimizer = OPTIMIZERS[name]([x])

    def prepare() -> None:
        optimizer.train()
        optimizer.zero_grad()
        (-(x + 1).log() @ torch.linspace(1, 2, 20)).backward()

    for _ in range(EARLIER_STEPS):
        prepare()
        optimizer.step()
    prepare()
    return calls_of(optimizer.step)


def size(calls: dict[str, set[str]]) -> str:
    return f"{sum(map(len, calls.values()))} in {len(calls)}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--list", action="store_true", help="print each function's name")
    is_listing, rows = parser.parse_args().list, []
    for name in OPTIMIZERS:
        calls = calls_of_a_step(name)
        plumbing = {
            file: names
            for file, names in calls.items()
            if file not in RULE and not file.startswith("constraints/")
        }
        rows.append([name, size(calls), size(plumbing)])
        if is_listing:
            print(name, *(f"  {file}: {sorted(names)}" for file, names in calls.items()), sep="\n")
    table(["A step of", "Functions, in files", "Without the rule and the set"], rows)
