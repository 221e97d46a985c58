import pytest
import torch
from stored import objectives

from torch_boost._support.torch_modes import in_full_precision


@pytest.mark.parametrize("name", objectives())
def test_autocast_costs_an_objective_no_digits(name):
    x, values = torch.linspace(0.1, 0.6, 6), []
    for enabled in (False, True):
        with torch.autocast("cpu", torch.bfloat16, enabled):
            values.append(objectives(seed=0)[name](x))
    assert torch.equal(*values)


@pytest.mark.parametrize("setter", ["all", "matmul"])
def test_lowered_precision_is_left_to_whoever_set_it(setter):
    matmul = torch.backends.cuda.matmul
    backend = torch.backends if setter == "all" else matmul
    try:
        backend.fp32_precision = "tf32"
        with in_full_precision(torch.device("cpu")):
            assert matmul.fp32_precision == "ieee"
        assert matmul.fp32_precision == "tf32"
        backend.fp32_precision = "ieee"
        assert matmul.fp32_precision == "ieee"
        assert torch.backends.mkldnn.matmul.fp32_precision != "tf32"
    finally:
        for each in (torch.backends, matmul, torch.backends.mkldnn.matmul):
            each.fp32_precision = "none"
