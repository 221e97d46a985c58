import distributed_worker as worker
import pytest
import torch
from oracles import assert_close
from runs import KINDS, start, torchrun
from simulated import SimulatedDevice

from torch_boost._support.distributed import device_of, gathered


def test_two_ranks_match_one_process_and_shards_are_refused(tmp_path):
    torchrun(worker.__file__, tmp_path)
    ranks = [torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)]
    for kind in KINDS:
        assert torch.equal(ranks[0][kind], ranks[1][kind])
        assert_close(ranks[0][kind], worker.train(kind, worker.SIMILARITY, 10), 1e-12)
        assert not torch.allclose(ranks[0][kind], start())
    for kind in ("delayed", "delayed auto"):
        late = [rank["late", kind] for rank in ranks]
        assert torch.equal(*late) and not torch.allclose(late[0], start())
        assert_close(late[0], worker.deliver_late(kind, worker.SIMILARITY, 2), 1e-12)
    for name, lag in (("at once", None), ("late", 2)):
        first, second = (torch.stack(rank["sampled", name]) for rank in ranks)
        assert torch.equal(first, second) and not torch.allclose(*first)
        assert_close(first, torch.stack(worker.sampled(worker.SIMILARITY, 10, lag)), 1e-6)
    for way in ("others", "attach"):
        alone = worker.beside_shards(0, lambda layer: layer, way)[0]
        for (x, error), (y, other_error) in zip(*(rank["shards", way] for rank in ranks)):
            assert torch.equal(x, y) and not torch.allclose(x, alone)
            assert "not finite" in error and "not finite" in other_error
    inside, *other_ways = ranks[0]["pruned"]
    assert torch.equal(ranks[0]["pruned"], ranks[1]["pruned"]) and inside[:12].std() > 0.01
    for way in other_ways:
        assert_close(way, inside, 1e-5)
    assert ["sharded" in message for message in ranks[1]["refusals"]] == [True] * 3 * len(KINDS)


@pytest.mark.parametrize(
    ("config", "expected"),
    [("cpu:gloo,cuda:nccl", "cpu"), ("cuda:nccl", "cuda:3"), ("cuda:ucc", "cuda:3")],
)
def test_a_group_gets_its_tensors_where_its_backend_can_take_them(config, expected, monkeypatch):
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda group: config)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 3)
    assert device_of(None) == torch.device(expected)


def test_gathered_tensors_travel_on_the_cpu(one_rank):
    with SimulatedDevice():
        (arrived,) = gathered({"grad": torch.ones(2).to("meta")}, None)
    assert arrived["grad"].is_cpu and arrived["grad"].tolist() == [1, 1]
