"""A small frozen network with either kind of gates, and a loop that trains them."""

import torch
from torch import nn

import torch_boost as tb

X = torch.randn(64, 4, generator=torch.Generator().manual_seed(0))
LAYERS = ["2", "4"]
GATE_KINDS = ["Gate", "LayerGates"]


def network():
    torch.manual_seed(0)
    layers = nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 4), nn.Tanh(), nn.Linear(4, 3)
    return nn.Sequential(*layers).eval().requires_grad_(False)


def with_gates(kind, steps=20):
    """The model, and its gates."""
    model = network()
    if kind == "LayerGates":
        return model, tb.LayerGates(model, LAYERS, steps=steps)
    model.insert(2, tb.Gate(6, 2, steps=steps))
    return model, model[2]


def distil(model, optimizer, steps, seed=1):
    target = network()(X)
    torch.manual_seed(seed)
    for _ in range(steps):
        optimizer.zero_grad()
        (model(X).float() - target).square().mean().backward()
        optimizer.step()


def trained(kind, steps=20, batches=None):
    """The model, its gates and their optimizer."""
    model, gates = with_gates(kind, steps)
    optimizer = tb.AutoBoost(gates.parameters(), seed=0)
    distil(model, optimizer, batches or steps)
    return model, gates, optimizer
