"""The host program, the kernel cache, and memory limits."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from stored import objectives

import torch_boost as tb
from torch_boost._jit import _Files
from torch_boost._memory import memory_limit


def test_the_kernel_cache_follows_all_sources_and_may_be_damaged(tmp_path):
    package = tmp_path / "pack"
    package.mkdir()
    shutil.copy(Path(tb.__file__).with_name("_jit.py"), package)
    (package / "outer.py").write_text(
        "from ._jit import kernel\nfrom .inner import inner\n"
        "@kernel\ndef outer():\n    return inner()\n"
    )

    def run(answer):
        (package / "inner.py").write_text(
            f"from ._jit import helper\n@helper\ndef inner():\n    return {answer}\n"
        )
        # `_jit` needs torch only for what this does not use, and importing it is slow.
        code = "import sys; sys.modules['torch'] = sys\n"
        code += "from pack.outer import outer as f; print(f(), len(f.stats.cache_hits))"
        env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            [sys.executable, "-Bc", code],
            cwd=tmp_path,
            env=env,
            text=True,
            capture_output=True,
            check=True,
        )
        return done.stdout.split()

    assert [run(1), run(1), run(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
    for path in (tmp_path / "cache").rglob("*.nb*"):
        path.write_bytes(b"damaged")
    assert [run(2), run(2)] == [["2", "0"], ["2", "1"]]
    for path in (tmp_path / "cache").rglob("*.nb*"):
        path.unlink()
        path.mkdir()  # now it can be neither read nor written
    assert run(2) == ["2", "0"]


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "1000", "memory.max": "5000"}),
        (
            "4:cpu:/c\n3:memory:/a/b",
            {
                "memory/a/b/memory.limit_in_bytes": "9" * 18,
                "memory/a/memory.limit_in_bytes": "1000",
            },
        ),
        ("3:memory:/hidden", {"memory/memory.limit_in_bytes": "1000"}),
    ],
)
def test_the_least_enclosing_memory_limit_counts(tmp_path, membership, files):
    assert 2**28 < memory_limit(tmp_path) < 2**50  # with no such files, as on Windows
    for name, text in {"../../../proc/self/cgroup": membership, **files}.items():
        path = (tmp_path / "sys/fs/cgroup" / name).resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert memory_limit(tmp_path) == 1000


def test_two_processes_that_cache_at_once_keep_their_own_kernels(tmp_path):
    first, second = (_Files(tmp_path, "kernel", 0) for _ in range(2))
    save_data = first._save_data  # noqa: SLF001

    def overtaken(name, data):
        second.flush()  # it saw the index as it was before the first one wrote
        second.save("float32", "for float32")
        save_data(name, data)

    first._save_data = overtaken  # noqa: SLF001
    first.save("float64", "for float64")
    assert [second.load(key) for key in ("float32", "float64")] == ["for float32", "for float64"]


def test_select_leaves_the_start_method_to_the_program():
    code = "import multiprocessing, torch_boost as tb\n"
    code += "tb.select(tb.Modular([1, 2]), tb.Budget(1), progress=True, effort=0)\n"
    code += "assert multiprocessing.get_start_method(allow_none=True) is None"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_progress_without_stderr(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    found = tb.select(tb.Modular([1, 3, 2]), tb.Budget(1), progress=True)
    assert found.indices.tolist() == [1]


@pytest.mark.parametrize("name", objectives())
def test_autocast_costs_an_objective_no_digits(name):
    x, values = torch.linspace(0.1, 0.6, 6), []
    for enabled in (False, True):
        with torch.autocast("cpu", torch.bfloat16, enabled):
            values.append(objectives(seed=0)[name](x))
    assert torch.equal(*values)
