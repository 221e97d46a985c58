"""Adam on logits, through three ways to draw a mask. Each returns its scores for the items."""

from collections.abc import Callable, Iterable

import torch
from own_problems import Problem
from torch import Tensor

Mask = Callable[[Tensor, float], Tensor]  # of the logits, and the share of the run that is done
STRETCH, CONCRETE_TEMPERATURE = 0.1, 2 / 3  # as in Louizos, Welling and Kingma's paper


def trained_logits(problem: Problem, mask: Mask, batches: Iterable[Tensor], lr: float) -> Tensor:
    logits, batches = torch.zeros(problem.n, requires_grad=True), list(batches)
    optimizer = torch.optim.Adam([logits], lr, maximize=True)
    for step, rows in enumerate(batches):
        optimizer.zero_grad()
        problem.f(mask(logits, step / len(batches)), rows).backward()
        optimizer.step()
    return logits.detach()


def pricing(problem: Problem) -> Callable[[Tensor], Tensor]:
    """Shifts logits so that their sigmoids spend each quota, or the mean of the knapsacks."""
    groups, costs, limits = problem.usage, torch.ones(problem.n), problem.limits
    if not problem.only_counts:
        costs = (problem.usage / problem.limits[:, None]).mean(0)
        groups, costs, limits = torch.ones(1, problem.n), costs / costs.mean(), 1 / costs.mean()

    def newton_step(logits: Tensor) -> Tensor:
        chances = logits.sigmoid()
        spent = groups @ (chances * costs) + 1e-20
        slope = (groups @ (chances * (1 - chances) * costs**2) / spent).detach() + 1e-9
        return ((spent / limits).log() / slope).clamp(-3, 3) @ groups * costs

    def priced(logits: Tensor) -> Tensor:
        shift = torch.zeros(problem.n)
        with torch.no_grad():
            for _ in range(30):
                step = newton_step(logits - shift)
                shift += step
                if step.abs().max() < 0.01:
                    break
        return logits - shift - newton_step(logits - shift)  # the last step carries the gradient

    return priced


def logistic(n: int) -> Tensor:
    return torch.rand(n).logit(1e-6)


def noisy_logits(problem: Problem) -> Mask:
    priced = pricing(problem)
    return lambda logits, done: priced((logits + logistic(problem.n)) / 0.3**done).sigmoid()


def hard_concrete(problem: Problem) -> Mask:
    """A price keeps the expected cost at the budget, so there is no penalty to tune."""
    priced = pricing(problem)

    def mask(logits: Tensor, done: float) -> Tensor:
        soft = ((priced(logits) + logistic(problem.n)) / CONCRETE_TEMPERATURE).sigmoid()
        return (soft * (1 + 2 * STRETCH) - STRETCH).clamp(0, 1)

    return mask


def gumbel_top_k(problem: Problem) -> Mask:
    """Xie and Ermon's relaxation, in each group. It needs equal quotas, and takes no costs."""
    is_outside = problem.usage == 0

    def mask(logits: Tensor, done: float) -> Tensor:
        keys = (logits - torch.empty(problem.n).exponential_().log()).expand_as(is_outside)
        keys, picks = keys.masked_fill(is_outside, -torch.inf), []
        for _ in range(int(problem.limits[0])):
            picks.append((keys / 0.3**done).softmax(1))
            keys = keys + (1 - picks[-1]).clamp(min=1e-10).log()
        return torch.stack(picks).sum((0, 1)).clamp(max=1)

    return mask
