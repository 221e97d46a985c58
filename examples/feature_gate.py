"""Learn which 10 of a digit's 64 pixels to sense, jointly with the network that reads them.

A network's loss is not submodular in its gates, so there is no guarantee here. The best single
pixels and random pixels are the baselines.
"""

import numpy as np
import torch
from common import parse, save
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.feature_selection import mutual_info_classif
from sklearn.model_selection import train_test_split
from torch import Tensor, nn

import torch_boost as tb

K = 10


def make_network(inputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 10))


def train(model: nn.Module, opt: torch.optim.Optimizer, X: Tensor, y: Tensor, steps: int) -> None:
    """An ordinary loop: it knows nothing of the gate."""
    for batch in torch.randint(len(X), (steps, 128)):
        opt.zero_grad()
        nn.functional.cross_entropy(model(X[batch]), y[batch]).backward()
        opt.step()


def learn_gate(X: Tensor, y: Tensor, steps: int) -> Tensor:
    gate, network = tb.Gate(64, K, steps=steps), make_network(64)
    model, weights = nn.Sequential(gate, network), torch.optim.AdamW(network.parameters(), lr=0.003)
    opt = tb.AutoBoost(gate.parameters(), gate.constraint, others=weights)
    train(model, opt, X, y, steps)
    return gate.indices


def accuracy(pixels: Tensor, data: list[Tensor], steps: int) -> float:
    """Train a fresh network on these pixels alone, so that all methods are scored alike."""
    X, X_test, y, y_test = data
    network = make_network(K)
    train(network, torch.optim.Adam(network.parameters(), lr=0.01), X[:, pixels], y, steps)
    return (network(X_test[:, pixels]).argmax(1) == y_test).float().mean().item()


def main() -> None:
    arguments = parse(__doc__)
    seeds, steps = (1, 100) if arguments.quick else (5, 1200)
    digits, scores = load_digits(), {}
    X, y = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
    for seed in range(seeds):
        torch.manual_seed(seed)
        data = train_test_split(X - X.mean(0), y, random_state=seed)
        information = mutual_info_classif(data[0], data[2], random_state=seed)
        choices = {
            "gate": learn_gate(data[0], data[2], steps),
            "mutual information": torch.tensor(information).topk(K).indices,
            "random": torch.randperm(64)[:K],
        }
        for name, pixels in choices.items():
            scores.setdefault(name, []).append(accuracy(pixels, data, steps // 2))

    figure = Figure(figsize=(8, 3))
    for axes, (name, pixels) in zip(figure.subplots(1, 3), choices.items()):
        score = f"{np.mean(scores[name]):.3f} ± {np.std(scores[name]):.3f}"
        print(f"{name:20} test accuracy {score}")
        axes.imshow(digits.images.mean(0), cmap="gray_r")
        axes.scatter(pixels % 8, pixels // 8, color="tab:red")
        axes.set(title=f"{name}\naccuracy {score}", xticks=[], yticks=[])
    save(figure, arguments.output, "feature_gate.png")


if __name__ == "__main__":
    main()
