"""Show that a change alters no result: record seeded runs before it and after it, and compare.

    python benchmarks/record.py save FILE [optimizers gates select maximize rerank fit ...]
    python benchmarks/record.py compare BEFORE AFTER

Rounding differs between processors, so make both files on one machine.
"""

import argparse
import pickle
import tempfile
import warnings
from pathlib import Path

import numpy as np
import recorded_runs
import torch
import torch.distributed as dist
from report import table

PARTS = ("optimizers", "gates", "select", "maximize", "rerank", "fit", "partial_fit", "fit_shards")
ROUNDING = 1e-6  # relative to the largest entry, as some runs are in float32

Results = dict[str, list[np.ndarray]]


def results_of(part: str) -> Results:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    results = {}
    for name, run in getattr(recorded_runs, part)():
        torch.manual_seed(0)
        results[name] = [np.array(v.tolist() if torch.is_tensor(v) else v, float) for v in run()]
    return results


def run_as_rank(rank: int, part: str, folder: Path) -> None:
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    (folder / str(rank)).write_bytes(pickle.dumps(results_of(part)))
    dist.destroy_process_group()


def results_on_two_ranks(part: str) -> Results:
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(run_as_rank, (part, Path(folder)), nprocs=2)
        first, second = (pickle.loads(Path(folder, rank).read_bytes()) for rank in "01")
    return {name: first[name] + second[name] for name in first}


def save(file: Path, parts: list[str]) -> None:
    record = {}
    for part in parts:
        record[part] = results_on_two_ranks(part) if part == "fit_shards" else results_of(part)
    file.write_bytes(pickle.dumps(record))


def agree(before: list[np.ndarray], after: list[np.ndarray], tolerance: float) -> bool:
    def is_close(old: np.ndarray, new: np.ndarray) -> bool:
        size = np.abs(old[np.isfinite(old)]).max(initial=0)
        return old.shape == new.shape and np.allclose(old, new, 0, tolerance * size, equal_nan=True)

    return all(is_close(old, new) for old, new in zip(before, after, strict=True))


def compare(before_file: Path, after_file: Path) -> None:
    before, after = pickle.loads(before_file.read_bytes()), pickle.loads(after_file.read_bytes())
    rows, changed = [], []
    for part, runs in after.items():
        inexact = [name for name in runs if not agree(before[part][name], runs[name], 0)]
        other = [name for name in inexact if not agree(before[part][name], runs[name], ROUNDING)]
        rows.append([part, len(runs) - len(inexact), len(inexact) - len(other), len(other)])
        changed += [f"{part}: {name}" for name in other]
    table(["Runs of", "Bit for bit", "To rounding", "Changed"], rows)
    if changed:
        raise SystemExit("\n".join(changed))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=["save", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("rest", nargs="*", help="the parts to save, or the file to compare with")
    arguments = parser.parse_args()
    if arguments.command == "save":
        save(arguments.file, arguments.rest or list(PARTS))
    else:
        compare(arguments.file, Path(*arguments.rest))
