"""Choose two examples of each digit, so that a nearest-neighbour classifier labels the rest well.

The loss is ordinary torch code, with x as a mask on the examples.
"""

import numpy as np
import torch
from common import parse, save
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor

import torch_boost as tb

EACH, STEPS, BATCH = 2, 300, 64
WIDTH = 0.1  # of the votes, in cosine similarity


class NeighbourLoss:
    """Each chosen example votes for its label, the more the nearer it is to an image."""

    def __init__(self, points: Tensor, labels: Tensor) -> None:
        self.votes = ((points @ points.T - 1) / WIDTH).exp().fill_diagonal_(0)
        self.right_votes = self.votes * (labels[:, None] == labels)
        self.prior = 0.3 * self.votes.mean()  # a few votes for every label, so that none has 0

    def __call__(self, x: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        right = x @ self.right_votes[rows].T + self.prior / 10
        return -(right / (x @ self.votes[rows].T + self.prior)).log().mean(-1)


def trained(loss: NeighbourLoss, labels: Tensor, multilinear: bool | None = None) -> Tensor:
    x = torch.nn.Parameter(torch.zeros(len(labels)))
    quotas = tb.Partition(labels, EACH, equal=True)
    opt = tb.AutoBoost([x], quotas, subset_by=STEPS, multilinear=multilinear)
    for batch in torch.randint(len(labels), (STEPS, BATCH)):
        opt.train()
        opt.zero_grad()
        loss(x, batch).backward()
        opt.step()
    return x.nonzero()[:, 0]


def greedy(loss: NeighbourLoss, labels: Tensor) -> Tensor:
    x = torch.zeros(len(labels))
    for _ in range(10 * EACH):
        is_open = (x == 0) & (labels.bincount(x)[labels] < EACH)
        x[loss(x + torch.eye(len(x))).where(is_open, torch.inf).argmin()] = 1
    return x.nonzero()[:, 0]


def choices(points: Tensor, labels: Tensor) -> dict[str, Tensor]:
    loss, quotas = NeighbourLoss(points, labels), tb.Partition(labels, EACH)
    central = tb.select(tb.FacilityLocation.from_features(points), quotas).indices
    return {
        "AutoBoost": trained(loss, labels),
        "Greedy on the loss": greedy(loss, labels),
        "Facility location": torch.tensor(central),
        "multilinear=True": trained(loss, labels, multilinear=True),
        "Random": quotas.linear_max(torch.rand(len(labels))).nonzero()[:, 0],
    }


def main() -> None:
    arguments = parse(__doc__)
    digits = load_digits()
    images, labels = torch.tensor(digits.data).float(), torch.tensor(digits.target)
    points = torch.nn.functional.normalize(images - images.mean(0))
    accuracies: dict[str, list[float]] = {}
    for seed in range(1 if arguments.quick else 5):
        torch.manual_seed(seed)
        pool, held_out = torch.randperm(len(labels)).chunk(2)
        chosen = {name: pool[at] for name, at in choices(points[pool], labels[pool]).items()}
        for name, examples in chosen.items():
            nearest = examples[(points[held_out] @ points[examples].T).argmax(1)]
            is_right = labels[nearest] == labels[held_out]
            accuracies.setdefault(name, []).append(is_right.float().mean().item())

    print(f"{'Chosen by':20} held-out accuracy")
    for name, values in accuracies.items():
        print(f"{name:20} {np.mean(values):.3f} ± {np.std(values):.3f}")

    figure = Figure(figsize=(10, 0.85 * len(chosen)))
    for axes, (name, examples) in zip(figure.subplots(len(chosen)), chosen.items()):
        in_order = examples[labels[examples].argsort(stable=True)]
        padded = np.pad(digits.images[in_order], ((0, 0), (0, 0), (0, 1)))
        axes.imshow(np.hstack(padded), cmap="gray_r")
        axes.set_title(f"{name}: {accuracies[name][-1]:.1%} right", loc="left", size=9, pad=3)
        axes.axis("off")
    save(figure, arguments.output, "own_loss.png")


if __name__ == "__main__":
    main()
