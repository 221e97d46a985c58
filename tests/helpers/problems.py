"""Every objective that takes a batch, built from tokens of shape (..., n, 4)."""

import torch

import torch_boost as tb

N = 7
facility, volume = tb.FacilityLocation.from_features, tb.LogDeterminant.from_features
OTHERS = torch.rand(3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def gram(t):
    return t @ t.mT


def others(t):
    """Rows that differ between the examples, and do not depend on any that may be padding."""
    return OTHERS.to(t) * t[..., 2:3, :]


def both(mask):
    return {"mask": mask, "served_mask": mask}


BUILDS = {
    "facility": lambda t, mask=None: tb.FacilityLocation(gram(t), t[..., 0], **both(mask)),
    "given and query": lambda t, mask=None: tb.FacilityLocation(
        gram(t), given=t[..., :2] / 2, query=2 * t, eta=0.8, **both(mask)
    ),
    "coverage": lambda t, mask=None: tb.Coverage(gram(t) / 4, t[..., 1], **both(mask)),
    "sqrt": lambda t, mask=None: tb.FeatureBased(t.mT, weights=t[..., 2, :], mask=mask),
    "log1p": lambda t, mask=None: tb.FeatureBased(t.mT, "log1p", mask=mask),
    "saturated": lambda t, mask=None: tb.SaturatedCoverage(gram(t), 0.5, **both(mask)),
    "logdet": lambda t, mask=None: tb.LogDeterminant(gram(t), mask=mask),
    "logdet given": lambda t, mask=None: tb.LogDeterminant(
        gram(t), given=t[..., 0] > 0.6, mask=mask
    ),
    "modular": lambda t, mask=None: tb.Modular(t[..., 0] - 0.3, mask=mask),
    "quadratic": lambda t, mask=None: tb.Quadratic(-gram(t), mask=mask),
    "quadratic with h": lambda t, mask=None: tb.Quadratic(-gram(t), t[..., 0], mask=mask),
    "cut": lambda t, mask=None: tb.GraphCut(t @ t.square().mT, mask=mask),
    "euclidean": facility,
    "cosine": lambda t, mask=None: facility(t, metric="cosine", given=others(t), mask=mask),
    "rbf": lambda t, mask=None: facility(t, metric="rbf", query=others(t), mask=mask),
    "manhattan": lambda t, mask=None: facility(t, metric="manhattan", given=others(t), mask=mask),
    "served": lambda t, mask=None: facility(t, served=t.square() + 0.1, **both(mask)),
    "neighbors": lambda t, mask=None: facility(t, neighbors=3, mask=mask),
    "rbf neighbors": lambda t, mask=None: facility(t, metric="rbf", neighbors=3, mask=mask),
    "linear volume": lambda t, mask=None: volume(t, noise=0.5, given=others(t), mask=mask),
    "cosine volume": lambda t, mask=None: volume(t, metric="cosine", mask=mask),
    "rbf volume": lambda t, mask=None: volume(t, metric="rbf", given=others(t), mask=mask),
    "sum": lambda t, mask=None: facility(t, mask=mask) + 0.5 * tb.Modular(t[..., 0], mask=mask),
}


def draw(count, dtype=torch.float64, n=N):
    """Tokens, points and a mask, with padding anywhere but at the item 2."""
    mask = torch.rand(count, n) < 0.7
    mask[:, 2] = True
    return torch.rand(count, n, 4, dtype=dtype), torch.rand(count, n, dtype=dtype), mask


def with_gradients(function, *inputs):
    """Its value, and the gradients of a weighted sum of that in the float inputs."""
    inputs = [t.detach().clone().requires_grad_(t.is_floating_point()) for t in inputs]
    value = function(*inputs)
    floats = [t for t in inputs if t.requires_grad]
    return [value, *torch.autograd.grad(weighted_sum(value), floats, materialize_grads=True)]


def weighted_sum(value):
    weights = torch.linspace(1, 2, value.numel(), device=value.device).reshape(value.shape)
    return (value * weights).sum()
