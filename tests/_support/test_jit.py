"""The cache of compiled kernels."""

import os
import shutil
import subprocess
import sys

import pytest

from torch_boost._support import jit, numba_internals
from torch_boost._support.numba_internals import _Files


@pytest.fixture
def run(tmp_path):
    """Runs a kernel whose helper, in another file, returns `answer`. Gives that, and the hits."""
    package = tmp_path / "pack"
    (package / "_support").mkdir(parents=True)
    for module in (jit, numba_internals):
        shutil.copy(module.__file__, package / "_support")
    (package / "outer.py").write_text(
        "from ._support.jit import kernel\nfrom .inner import inner\n"
        "@kernel\ndef outer():\n    return inner()\n"
    )

    def run(answer, before=""):
        (package / "inner.py").write_text(
            f"from ._support.jit import helper\n@helper\ndef inner():\n    return {answer}\n"
        )
        code = f"{before}\nfrom pack.outer import outer as f; print(f(), len(f.stats.cache_hits))"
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

    return run


def test_the_kernel_cache_follows_all_sources_and_may_be_damaged(run, tmp_path):
    assert [run(1), run(1), run(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
    for path in (tmp_path / "cache").rglob("*.nb*"):
        path.write_bytes(b"damaged")
    assert [run(2), run(2)] == [["2", "0"], ["2", "1"]]
    for path in (tmp_path / "cache").rglob("*.nb*"):
        path.unlink()
        path.mkdir()  # now it can be neither read nor written
    assert run(2) == ["2", "0"]


@pytest.mark.parametrize(
    "change",
    [
        "del caching.IndexDataCacheFile",
        "caching.Cache.__init__ = lambda self, function, another: None",
        "caching.Cache._load_overload = caching.Cache.flush = caching.Cache._save_overload = None",
        "del caching.Cache._index_key",
        "del cpu.CPUTargetOptions.__base__._nrt",
    ],
)
def test_kernels_still_compile_if_numba_changes_its_internals(run, change):
    answer, _ = run(3, f"from numba.core import caching, cpu\n{change}")
    assert answer == "3"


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
