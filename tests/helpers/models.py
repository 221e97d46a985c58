"""Models that a test writes in a line, and what to ask of them."""

import torch
from torch import nn


class Net(nn.Module):
    """A module with these attributes, whose forward pass is call(self, ...)."""

    def __init__(self, call, **parts):
        super().__init__()
        self.call = call
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, *args, **kwargs):
        return self.call(self, *args, **kwargs)


def pair(inputs=6, width=24, outputs=6):
    """One block."""
    return nn.Sequential(nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, outputs))


def vectors(*shape):
    """Eight batches, of which the fifth is held out."""
    return list(torch.randn(8, *(shape or (32, 6)), generator=torch.Generator().manual_seed(3)))


@torch.no_grad()
def squared_error(found, expected):
    return float((found - expected).square().sum() / expected.square().sum())


def assert_same_state(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)
