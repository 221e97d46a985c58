import gc
import os

import pytest
import torch
import torch.distributed as dist

os.environ.setdefault("HF_HUB_OFFLINE", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which have a core each
torch.set_num_threads(1)
gc.set_threshold(100_000)  # each full collection goes through all of torch and transformers
GROUPS = []


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture
def one_rank():
    """The group is kept, as a DDP wrapper that frees it can deadlock with gloo's threads."""
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    GROUPS.append(dist.group.WORLD)
    yield
    dist.destroy_process_group()
