import pytest
import torch
from stored import objectives


@pytest.mark.parametrize("name", objectives())
def test_autocast_costs_an_objective_no_digits(name):
    x, values = torch.linspace(0.1, 0.6, 6), []
    for enabled in (False, True):
        with torch.autocast("cpu", torch.bfloat16, enabled):
            values.append(objectives(seed=0)[name](x))
    assert torch.equal(*values)
