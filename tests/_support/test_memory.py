import pytest

from torch_boost._support.memory import memory_limit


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
