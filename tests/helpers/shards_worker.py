"""Run by torchrun from rows/test_estimator.py; saves what each rank ends with."""

import pickle
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import torch.distributed as dist
from sklearn.datasets import make_blobs

import torch_boost as tb

X, LABELS = make_blobs(5000, 3, centers=4, center_box=(-60, 60), shuffle=False, random_state=0)
PLANE = np.random.default_rng(0).random((5000, 2), np.float32)
CUTS = [0, 900, 5000]


def failure(shard, budget=4):
    try:
        tb.SubsetSelector(budget).fit_shards(shard)
    except (ValueError, RuntimeError, MemoryError) as error:
        return str(error)
    return "accepted"


def main(folder):
    dist.init_process_group("gloo")
    rank, results = dist.get_rank(), {}
    bad = X[:9].copy()
    bad[3, 0] = np.nan if rank else 0
    results["bad"], results["columns"] = failure(bad), failure(X[:9, rank:])
    results["budgets"] = failure(X[:9], 4 + rank)
    with mock.patch("torch_boost.rows.stream.choose", side_effect=MemoryError("no memory")):
        results["late"] = failure(X[:9])
    for cut in CUTS:
        selector = tb.SubsetSelector(4, effort=0.1, random_state=rank)
        results[cut] = selector.fit_shards(np.split(X, [cut])[rank]).pairs_.tolist()
    shard, labels = (np.split(values, [900])[rank] for values in (X, LABELS))
    quotas = dict.fromkeys(range(4) if rank else [3, 2, 1, 0], 2)
    selector = tb.SubsetSelector(None, per_class=quotas, effort=0.1)
    results["quotas"] = selector.fit_shards(shard, labels).indices_.tolist()
    cuts = {"sorted": np.split(PLANE[PLANE[:, 0].argsort()], [900]), "shuffled": np.split(PLANE, 2)}
    for name, shards in (cuts | {"empty": np.split(PLANE, [0])}).items():
        for objective in ("facility_location", "k_center"):
            selector = tb.SubsetSelector(fraction=0.1, objective=objective).fit_shards(shards[rank])
            assert np.array_equal(selector.rows_, np.concatenate(shards)[selector.indices_])
            assert len(selector.labels_) == len(shards[rank])
            results[name, objective] = selector.rows_, selector.error_
    selector = tb.SubsetSelector(per_class=100).fit_shards(shard.astype("f4"), labels)
    results["many"] = selector.indices_.tolist(), selector.weights_.tolist()
    results["one row"] = tb.SubsetSelector(2).fit_shards(PLANE[: rank * 50]).indices_.tolist()
    (Path(folder) / f"{rank}.pkl").write_bytes(pickle.dumps(results))
    dist.destroy_process_group()


if __name__ == "__main__":
    main(sys.argv[1])
