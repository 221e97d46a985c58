"""Small optimizer runs that several test files share."""

import os
import socket
import subprocess
import sys

import torch
from oracles import Quadratic

import torch_boost as tb

utility = Quadratic()
KINDS = ["ascent", "boosted", "delayed", "auto", "delayed auto"]
PAPER_KINDS = KINDS[:3]  # they shift on every step, and take `samples` and `tau`


def start(dtype=torch.float64):
    return torch.nn.Parameter(torch.linspace(0.1, 0.4, 6, dtype=torch.float64).to(dtype))


def build(kind, params, constraint=None, first_round=8, **options):
    """AutoBoost starts near a round of the scout's, so that even a short run has one."""
    constraint, options = constraint or tb.Budget(2), {"seed": 1, **options}
    if kind == "boosted":
        return tb.Boosted(torch.optim.Adam(params, lr=0.02), constraint, **options)
    if "auto" in kind:
        core = tb.AutoBoost(params, constraint, lr=0.05, **options)
        core.draws.round = first_round
    else:
        core = tb.BoostedAscent(params, constraint, lr=0.05, **options)
    return tb.DelayedFeedback(core, lambda t: 1 + t * t % 3) if "delayed" in kind else core


def backward(optimizer, x, f=utility):
    optimizer.zero_grad()
    loss = -f(x)
    loss.backward()
    return loss


def advance(optimizer, x, steps=1, f=utility):
    for _ in range(steps):
        optimizer.train()
        backward(optimizer, x, f)
        optimizer.step()
    return x.detach().clone()


def plain_run(kind, steps, **options):
    x = start()
    return advance(build(kind, [x], **options), x, steps)


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.x = start()

    def forward(self):
        self.seen = self.x.detach().clone()
        return -utility(self.x) + 0 * (self.x * self.x).sum()


def torchrun(script, *arguments):
    """Run `script` in two processes that talk over loopback."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", "--local-addr=127.0.0.1"]
    loopback = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run([*command, script, *arguments], check=True, timeout=240, env=loopback)
