"""A utility for each example as the loss: a network learns to pick 5 images that stand for a bag.

A bag holds 16 to 32 digits, so a batch of bags is padded. The network scores each image, a
projection turns the scores into shares of the budget, and the loss is minus each bag's own facility
location. No choice is ever labelled. The rivals are the same network trained to imitate greedy's
choices, and greedy itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from common import compare, parse, save
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torch_boost as tb

SHORTEST, LONGEST, PICKS, WIDTH = 16, 32, 5, 48
PROJECT = tb.ProjectionLayer(tb.Budget(PICKS, equal=True))


class Bags(NamedTuple):
    images: Tensor  # (bags, LONGEST, 64)
    mask: Tensor  # (bags, LONGEST), false for padding

    @staticmethod
    def draw(images: Tensor, count: int) -> "Bags":
        lengths = torch.randint(SHORTEST, LONGEST + 1, (count, 1))
        chosen = torch.randint(len(images), (count, LONGEST))
        return Bags(images[chosen], torch.arange(LONGEST) < lengths)

    def utility(self) -> tb.FacilityLocation:
        return tb.FacilityLocation.from_features(self.images, mask=self.mask)


class Scorer(nn.Module):
    """Images pass messages to those near them, so that one can give way to a better neighbour."""

    def __init__(self) -> None:
        super().__init__()
        self.sharpness = nn.Parameter(torch.tensor([0.2, 0.5, 1.0]))
        self.embed = nn.Linear(len(self.sharpness), WIDTH)
        self.layers = nn.ModuleList(
            nn.Sequential(nn.Linear(4 * WIDTH, WIDTH), nn.GELU(), nn.Linear(WIDTH, WIDTH))
            for _ in range(3)
        )
        self.score = nn.Linear(WIDTH, 1)

    def forward(self, bags: Bags) -> Tensor:
        distances = torch.cdist(bags.images, bags.images).square()[:, None]
        near = (-self.sharpness.abs()[:, None, None] * distances).exp() * bags.mask[:, None, None]
        near = near * (1 - torch.eye(LONGEST))
        state = self.embed(near.sum(-1).mT)
        for layer in self.layers:
            heard = (near @ state[:, None]).transpose(1, 2).flatten(2)
            state = state + layer(
                nn.functional.layer_norm(torch.cat([state, heard], 2), [4 * WIDTH])
            )
        return self.score(state)[..., 0].masked_fill(~bags.mask, -torch.inf)


def top(scores: Tensor) -> Tensor:
    return torch.zeros_like(scores).scatter(1, scores.topk(PICKS).indices, 1)


def greedy(bags: Bags) -> Tensor:
    distances = torch.cdist(bags.images, bags.images).square() * bags.mask[:, :, None]
    to_chosen, chosen = distances.amax(2, keepdim=True), torch.zeros(bags.mask.shape)
    for _ in range(PICKS):
        totals = distances.minimum(to_chosen).sum(1).masked_fill(~bags.mask, torch.inf)
        best = totals.argmin(1, keepdim=True)
        to_chosen = to_chosen.minimum(distances.take_along_dim(best[:, None], 2))
        chosen.scatter_(1, best, 1)
    return chosen


def utility_loss(scores: Tensor, bags: Bags) -> Tensor:
    return -bags.utility()(PROJECT(scores)).mean()


def imitation_loss(scores: Tensor, bags: Bags) -> Tensor:
    wanted = greedy(bags)[bags.mask]
    return nn.functional.binary_cross_entropy_with_logits(scores[bags.mask], wanted)


def train(loss: Callable[[Tensor, Bags], Tensor], images: Tensor, steps: int) -> Scorer:
    scorer = Scorer()
    opt = torch.optim.Adam(scorer.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(opt, 5e-3, total_steps=steps)
    for _ in range(steps):
        bags = Bags.draw(images, 32)
        opt.zero_grad()
        loss(scorer(bags), bags).backward()
        opt.step()
        schedule.step()
    return scorer


def shares_of_greedy(seed: int, steps: int) -> dict[str, float]:
    """On bags of held-out images, where 0 is a random choice and 1 is greedy's."""
    torch.manual_seed(seed)
    images = torch.tensor(load_digits().data / 16, dtype=torch.float32)
    seen, held_out = images[torch.randperm(len(images))].chunk(2)
    bags = Bags.draw(held_out, 1000)
    choices = {
        "trained on the utility": top(train(utility_loss, seen, steps)(bags)),
        "trained to imitate greedy": top(train(imitation_loss, seen, steps)(bags)),
        "greedy": greedy(bags),
    }
    f = bags.utility()
    low, high = f(top(torch.rand(bags.mask.shape) * bags.mask)).mean(), f(choices["greedy"]).mean()
    return {name: ((f(x).mean() - low) / (high - low)).item() for name, x in choices.items()}


def main() -> None:
    arguments = parse(__doc__)
    seeds, steps = (1, 20) if arguments.quick else (3, 600)
    runs = [shares_of_greedy(seed, steps) for seed in range(seeds)]
    label = "utility on held-out bags, from a random choice (0) to greedy's (1)"
    figure = compare(runs, xlabel=label)
    save(figure, arguments.output, "learn_to_summarize.png")


if __name__ == "__main__":
    main()
