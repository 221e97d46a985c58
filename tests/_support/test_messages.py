"""The progress bar, inside a host program."""

import subprocess
import sys

import torch_boost as tb


def test_select_leaves_the_start_method_to_the_program():
    code = "import multiprocessing, torch_boost as tb\n"
    code += "tb.select(tb.Modular([1, 2]), tb.Budget(1), progress=True, effort=0)\n"
    code += "assert multiprocessing.get_start_method(allow_none=True) is None"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_progress_without_stderr(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    found = tb.select(tb.Modular([1, 3, 2]), tb.Budget(1), progress=True)
    assert found.indices.tolist() == [1]
