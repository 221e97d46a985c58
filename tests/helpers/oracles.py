"""Independent answers for the tests to compare with. Nothing here uses torch_boost."""

import itertools

import numpy as np
import piqp
import torch


def tensor(values, **options):
    return torch.tensor(np.asarray(values), dtype=torch.float64, **options)


def assert_close(actual, expected, atol=1e-9):
    actual, expected = (
        v.detach().double().numpy() if torch.is_tensor(v) else np.asarray(v, float)
        for v in (actual, expected)
    )
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def piqp_projection(y, A, b, A_eq=None, b_eq=None, lower=0.0, upper=1.0):
    n = len(y)
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-12
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-14
    A, A_eq = (None if M is None else np.asfortranarray(M, float) for M in (A, A_eq))
    bounds = np.zeros(n) + lower, np.zeros(n) + upper
    solver.setup(np.eye(n, order="F"), -np.asarray(y, float), A_eq, b_eq, A, None, b, *bounds)
    solver.solve()
    return solver.result.x.copy()


def bisect_budget(y, total, equal=False, weights=1.0, upper=1.0):
    y = np.asarray(y, float)
    low, high = (-1e4 if equal else 0.0), 1e4
    for _ in range(100):
        shift = (low + high) / 2
        spent = (weights * np.clip(y - shift * weights, 0, upper)).sum()
        low, high = (shift, high) if spent > total else (low, shift)
    return np.clip(y - high * weights, 0, upper)


def all_subsets(n):
    return np.array(list(itertools.product([0.0, 1.0], repeat=n)))


def multilinear(set_function, x):
    """The expectation of a function of 0/1 vectors, by enumeration; differentiable in x."""
    subsets = tensor(all_subsets(len(x)))
    chances = (subsets * x + (1 - subsets) * (1 - x)).prod(1)
    return chances @ tensor([set_function(s.numpy()) for s in subsets])


def best_subset_value(set_function, n, feasible):
    return max(set_function(s) for s in all_subsets(n) if feasible(s))


def explained(X, y, columns, intercept=True, ridge=0.0):
    """The targets' sum of squares, less the least penalized residual on these columns."""
    X, y = np.asarray(X, float), np.asarray(X if y is None else y, float).reshape(len(X), -1)
    Z = X[:, columns]
    if intercept:
        Z, y = (Z - Z.mean(0)) * (np.ptp(Z, axis=0) > 0), y - y.mean(0)
    Z = np.r_[Z, ridge**0.5 * np.eye(Z.shape[1])]
    Z, y = Z / np.linalg.norm(Z, axis=0).clip(1e-300), np.pad(y, [(0, Z.shape[1]), (0, 0)])
    return (y**2).sum() - ((y - Z @ np.linalg.lstsq(Z, y, rcond=1e-11)[0]) ** 2).sum()


def trap(x):
    """The paper's f_k, on 2k + 1 coordinates."""
    k = len(x) // 2
    rest = 1 - x[-1]
    return k + 1 - rest * (1 - x[:k]).prod() - rest * (k - x[:k].sum()) + x[k:-1].sum()


def strict_trap(x, small=0.1):
    """Blocks of items A, B, C, D that cover {u, e}, {v}, {u} and {e′}; e and e′ weigh little."""
    a, b, c, d = x.reshape(-1, 4).T
    return (1 - (1 - a) * (1 - c) + b + small * (a + d)).sum()


def trap_start(k=15):
    return tensor([1] * k + [0] * (k + 1))


class Quadratic:
    """The paper's monotone quadratic, with its gradient in closed form."""

    def __init__(self, n=6, seed=0):
        H = -np.random.default_rng(seed).random((n, n))
        self.H = np.triu(H) + np.triu(H, 1).T

    def __call__(self, x):
        return (x / 2 - 1) @ torch.from_numpy(self.H).to(x.dtype) @ x

    def gradient(self, x):
        return self.H @ (np.asarray(x) - 1)


def plain_farthest_first(distances, first, k):
    picks = [*first]
    while len(picks) < k:
        picks.append(distances[:, picks].min(1).argmax())
    return picks
