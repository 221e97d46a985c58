import math

import numpy as np
import pytest
import torch
from oracles import Quadratic, all_subsets, assert_close, tensor, trap
from scipy import integrate, stats

from torch_boost import surrogate


@pytest.mark.parametrize("gamma", [1.0, 0.4, 1e-9])
def test_quantile_inverts_the_distribution_function(gamma):
    u = np.linspace(0, 1, 11)
    for z in (surrogate.quantile(u, gamma), surrogate.quantile(tensor(u), gamma).numpy()):
        assert_close(np.expm1(gamma * z) / math.expm1(gamma), u, 1e-12)


def test_nonmonotone_quantile_has_the_stated_density():
    z = surrogate.nonmonotone_quantile(np.random.default_rng(0).random(2000))
    cdf = np.vectorize(lambda t: integrate.quad(lambda s: (1 - s / 2) ** -3 / 3, 0, t)[0])
    assert stats.kstest(z, cdf).pvalue > 0.01


@pytest.mark.parametrize("gamma", [1.0, 0.3])
def test_value_and_gradient_match_the_closed_form_for_a_quadratic(gamma):
    f, x = Quadratic(), torch.rand(6, dtype=torch.float64)
    zeroth = (1 - math.exp(-gamma)) / gamma
    first = (gamma + math.exp(-gamma) - 1) / gamma**2
    Hx, H1 = f.H @ x.numpy(), f.H.sum(1)
    assert_close(surrogate.gradient(f, x, gamma), first * Hx - zeroth * H1)
    shifted = surrogate.value(lambda v: f(v) + 7, x, gamma)
    assert_close(shifted, (first * Hx / 2 - zeroth * H1) @ x.numpy())


def test_the_gradient_of_a_batch_is_that_of_each_rows_value():
    f, x = (lambda v: 1 - (1 - v).prod(-1)), tensor(np.random.default_rng(0).random((2, 3, 4)))
    (expected,) = torch.autograd.grad(surrogate.value(f, x.requires_grad_()).sum(), x)
    assert_close(surrogate.gradient(f, x), expected, 1e-12)


def test_the_surrogate_gradient_satisfies_the_papers_inequality():
    for x in torch.rand(20, 7, dtype=torch.float64):
        slope = surrogate.gradient(trap, x)
        for y in tensor(all_subsets(7)[::9]):
            assert slope @ (y - x) >= (1 - 1 / math.e) * trap(y) - trap(x) - 1e-9


@pytest.mark.parametrize("gamma", [1.0, 0.5, 1e-7])
def test_constants_equal_their_defining_integrals(gamma):
    def integral(h):
        return integrate.quad(lambda z: h(z) * math.exp(gamma * (z - 1)), 0, 1)[0]

    assert surrogate.smoothness(3, gamma) == pytest.approx(3 * integral(lambda z: z))
    squared_weight = integral(lambda z: math.exp(gamma * (z - 1)))
    variance = 2 * (2 * integral(lambda z: 1)) ** 2 + 4 / 3 * (3 * 5) ** 2 * squared_weight
    assert surrogate.noise(2, 3, 5, gamma) == pytest.approx(math.sqrt(variance))


def test_tau_takes_the_larger_term():
    assert surrogate.tau(2, 3, c=6) == 3
    assert surrogate.tau(2, 3, c=6, gamma=0.1) == 10


@pytest.mark.parametrize("gamma", [0, -1, 1.5, math.nan])
def test_gamma_out_of_range(gamma):
    with pytest.raises(ValueError, match="gamma"):
        surrogate.weight(gamma)
