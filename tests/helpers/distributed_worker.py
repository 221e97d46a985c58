"""Run by torchrun from test_distributed.py; saves what each rank ends with."""

import copy
import sys
from functools import partial

import torch
import torch.distributed as dist
from runs import KINDS, build, start
from torch.utils.checkpoint import checkpoint

import torch_boost as tb

SIMILARITY = torch.rand(8, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


class Selector(torch.nn.Module):
    def __init__(self, rows):
        super().__init__()
        self.x, self.objective = start(), tb.FacilityLocation(rows)

    def forward(self):
        return -self.objective(self.x) / self.objective.rows


def train(kind, rows, global_seed, wrap=lambda model: model):
    torch.manual_seed(global_seed)
    model = Selector(rows)
    wrapped, optimizer = wrap(model), build(kind, model.parameters(), seed=None)
    optimizer.attach(model)
    for _ in range(8):
        optimizer.zero_grad()
        wrapped().backward()
        optimizer.step()
    return model.x.detach()


def deliver_late(kind, rows, lag, wrap=lambda model: model):
    """Each rank hands in the gradient of its own rows, after its own lag."""
    model = Selector(rows)
    wrapped, optimizer, tickets = wrap(model), build(kind, model.parameters()), []
    for _ in range(16):
        if len(tickets) >= lag:
            ticket = tickets[-lag]
            query = ticket.query[0].requires_grad_()
            loss = -model.objective(query) / len(rows)
            optimizer.deliver(ticket.round, torch.autograd.grad(loss, query))
        tickets.append(optimizer.defer())
    return next(wrapped.parameters()).detach()


def sampled(rows, global_seed, lag, wrap=lambda model: model):
    """A utility that is not multilinear, with its gradients from a pass or delivered late."""
    torch.manual_seed(global_seed)
    model, tickets = Selector(rows), []
    model.objective = tb.FeatureBased(rows, "log1p")
    wrapped = wrap(model)
    optimizer = tb.DelayedFeedback(tb.AutoBoost([model.x], tb.Budget(2), subset_by=60))
    optimizer.attach(model)
    for _ in range(30):
        if lag is None:
            optimizer.zero_grad()
            wrapped().backward()
            optimizer.step()
            continue
        if len(tickets) >= lag:
            query = tickets[-lag].query[0].requires_grad_()
            loss = -model.objective(query) / len(rows)
            optimizer.deliver(tickets[-lag].round, torch.autograd.grad(loss, query))
        tickets.append(optimizer.defer())
    return optimizer.defer().query[0], model.x.detach()


def beside_shards(rank, shard, way):
    """FSDP ignores the constrained parameter. Returns it, and the answer to a NaN in one shard."""
    torch.manual_seed(0)
    model = Selector(SIMILARITY[rank::2])
    model.head = torch.nn.Linear(3, 2, bias=False).double()
    model.head = shard(model.head)
    if way == "others":
        others = torch.optim.SGD(model.head.parameters(), 0.1)
        optimizer = tb.AutoBoost([model.x], tb.Budget(2), lr=0.05, others=others, seed=1)
    else:
        optimizer = build("ascent", [model.x])
        optimizer.attach(model)
    for spoil in [0] * 8 + [torch.nan]:
        optimizer.train()
        optimizer.zero_grad()
        outputs = model.head(torch.ones(3).double())
        (model() + spoil * (outputs[1] if way == "others" else model.x[0]) + outputs[0]).backward()
        try:
            optimizer.step()
        except ValueError as error:
            return model.x.detach(), str(error)
    return model.x.detach(), "stepped"


def pruned(rank, way):
    """`LayerGates` inside a DDP wrapper, or beside it. Each rank has its own inputs and masks.

    The gradients are accumulated, scaled and clipped, and one overflows on rank 1 alone.
    """
    torch.manual_seed(0)
    model = torch.nn.Sequential(*(torch.nn.Linear(6, width) for width in (6, 6, 1)))
    gates, weights = tb.LayerGates(model, ["1", "2"], steps=16), list(model.parameters())
    if way == "inside":
        model.gates = gates
    wrapped = torch.nn.parallel.DistributedDataParallel(model)
    if way == "held too late":
        model.gates = gates
    elif way == "copied":
        wrapped, gates, weights = copy.deepcopy((wrapped, gates, weights))
    elif way == "recomputed":
        for layer in model[1:]:
            plain = copy.copy(layer)  # it shares the weights and the hooks
            layer._forward_pre_hooks = {}
            layer.forward = partial(checkpoint, plain, use_reentrant=True)
    optimizer = tb.AutoBoost(gates.parameters(), others=torch.optim.SGD(weights, 0.1))
    scaler = torch.amp.GradScaler("cpu")
    torch.manual_seed(rank)
    for step in range(4):
        optimizer.zero_grad()
        with wrapped.no_sync():
            scaler.scale(wrapped(torch.randn(4, 6)).square().mean()).backward()
        if (step, rank) == (2, 1):
            gates.weight.grad[0] = torch.inf
        scaler.scale((wrapped(torch.randn(4, 6)) - 3 * rank).square().mean()).backward()
        scaler.unscale_(optimizer)
        torch.nn.utils.clip_grad_norm_([*weights, gates.weight], 0.1)
        scaler.step(optimizer)
        scaler.update()
    if rank == 0:  # a pass outside the wrapper must not wait for the others
        wrapped.module(torch.randn(4, 6)).sum().backward()
    return torch.cat([gates.weight, weights[0].flatten()]).detach()


def refusal(kind, shard):
    model = torch.nn.Linear(6, 2, bias=False)
    try:
        build(kind, shard(model).parameters())
    except ValueError as error:
        return str(error)
    return "accepted"


def main(folder):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard

    dist.init_process_group("gloo")
    rank, mesh, cpu = dist.get_rank(), init_device_mesh("cpu", (2,)), torch.device("cpu")
    shardings = [
        lambda model: fully_shard(model, mesh=mesh),
        lambda model: FullyShardedDataParallel(model, device_id=cpu),
        lambda model: FullyShardedDataParallel(model, device_id=cpu, use_orig_params=True),
    ]
    ddp = torch.nn.parallel.DistributedDataParallel
    results = {kind: train(kind, SIMILARITY[rank::2], 10 + rank, ddp) for kind in KINDS}
    for kind in ("delayed", "delayed auto"):
        results["late", kind] = deliver_late(kind, SIMILARITY[rank::2], 1 + rank, ddp)
    for name, lag in (("at once", None), ("late", 1 + rank)):
        results["sampled", name] = sampled(SIMILARITY[rank::2], 10 + rank, lag, ddp)
    results["refusals"] = [refusal(kind, shard) for kind in KINDS for shard in shardings]
    for way in ("others", "attach"):
        results["shards", way] = [beside_shards(rank, shard, way) for shard in shardings]
    ways = "inside", "beside", "held too late", "copied", "recomputed"
    results["pruned"] = torch.stack([pruned(rank, way) for way in ways])
    if rank == 0:  # a whole job on one rank must not wait for the others
        tb.select(tb.FacilityLocation(SIMILARITY), tb.Budget(2))
    torch.save(results, f"{folder}/{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(sys.argv[1])
