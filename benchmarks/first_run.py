"""What a new process waits for, beside the time of importing torch.

    python benchmarks/first_run.py

Each program runs twice on an empty cache of kernels, so the first run compiles them.
"""

import os
import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from report import duration, table

REPEATS = 9
# The clock is inside the process, as the interpreter's start and exit would pad the import's time.
CLOCKED = """
import time
started = time.perf_counter()
import torch
imported = time.perf_counter()
{program}
print(imported - started, time.perf_counter() - imported)
"""
IMPORTS = "import torch, torch_boost as tb\n"
ADAM = """
import torch
x = torch.nn.Parameter(torch.zeros(500))
opt = torch.optim.Adam([x])
x.sum().backward()
opt.step()
"""
LOOP_AND_SELECT = """
utility = tb.FacilityLocation.from_features(torch.randn(500, 16))
x = torch.nn.Parameter(torch.zeros(500))
opt = tb.AutoBoost([x], tb.Budget(10), subset_by=200)
for batch in torch.randint(500, (200, 64)):
    opt.train()
    opt.zero_grad()
    (-utility(x, batch)).backward()
    opt.step()
tb.select(utility, tb.Budget(10))
"""
GATES = """
model = torch.nn.Sequential(torch.nn.Linear(16, 64), torch.nn.ReLU(), torch.nn.Linear(64, 4))
gates = tb.LayerGates(model, keep=0.5, steps=100, example=torch.randn(32, 16))
opt = tb.AutoBoost(gates.parameters())
for batch in torch.randn(100, 32, 16):
    opt.zero_grad()
    model(batch).square().mean().backward()
    opt.step()
gates.indices
"""


def readme() -> str:
    text = (Path(__file__).parent.parent / "README.md").read_text(encoding="utf-8")
    return "".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))


def seconds(program: str, cache: str) -> tuple[float, float]:
    """The time of importing torch, and that of the program after it."""
    command = [sys.executable, "-c", CLOCKED.format(program=program)]
    printed = subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
    importing, running = map(float, printed.splitlines()[-1].split())
    return importing, running


def measure(program: str) -> list[str]:
    runs = []
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as cache:
            importing, first = seconds(program, cache)
            importing_again, later = seconds(program, cache)
        runs.append([importing, first, later, first / importing, later / importing_again])
    *times, first_share, later_share = map(statistics.median, zip(*runs))
    return [*map(duration, times), f"{first_share:.1f}", f"{later_share:.1f}"]


if __name__ == "__main__":
    programs = {
        "A loop and a `select`": IMPORTS + LOOP_AND_SELECT,
        "A loop with `LayerGates`": IMPORTS + GATES,
        "The README": readme(),
        "A step of torch's Adam": ADAM,
    }
    header = ["`import torch`", "First run adds", "Later runs add", "In imports: first", "later"]
    table(["Program", *header], ([name, *measure(code)] for name, code in programs.items()))
