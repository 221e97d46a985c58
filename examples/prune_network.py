"""Nearly halve a trained network's multiplications, and cut the channels out with Torch-Pruning.

The weights stay frozen. The baseline keeps each layer's channels with the largest weights.
"""

import copy

import torch
import torch_pruning as tp
from common import parse, save
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn

import torch_boost as tb

WIDTH, KEEP = 32, 0.7  # a convolution loses both inputs and outputs
LAYERS = ["3", "6", "11"]  # the inputs of the second and third convolution, and of the classifier


def make_network() -> nn.Module:
    def stage(inputs: int, stride: int) -> list[nn.Module]:
        return [nn.Conv2d(inputs, WIDTH, 3, stride, 1), nn.BatchNorm2d(WIDTH), nn.ReLU()]

    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(WIDTH, 10)]
    return nn.Sequential(*stage(1, 1), *stage(WIDTH, 2), *stage(WIDTH, 1), *head)


def train(model: nn.Module, opt: torch.optim.Optimizer, X: Tensor, y: Tensor, steps: int) -> None:
    for batch in torch.randint(len(X), (steps, 64)):
        opt.zero_grad()
        nn.functional.cross_entropy(model(X[batch]), y[batch]).backward()
        opt.step()


def cut(model: nn.Module, kept: dict[str, Tensor], example: Tensor) -> nn.Module:
    """A copy without the other inputs of those layers, and without what fed only them."""
    small = copy.deepcopy(model).requires_grad_()  # the tracer follows autograd's graph
    graph = tp.DependencyGraph().build_dependency(small, example)
    for name, units in kept.items():
        layer = small.get_submodule(name)
        if len(units) == 0:  # torch has no layer without inputs, so one stays, with no effect
            layer.weight.data.zero_()
        dropped = sorted(set(range(layer.weight.shape[1])) - set(units.tolist() or [0]))
        prune = graph.get_pruner_of_module(layer).prune_in_channels
        if dropped:
            graph.get_pruning_group(layer, prune, dropped).prune()
    return small


def main() -> None:
    arguments = parse(__doc__)
    steps, digits = 40 if arguments.quick else 400, load_digits()
    torch.manual_seed(0)
    images = torch.tensor(digits.images / 16).float()[:, None]
    X, X_test, y, y_test = train_test_split(images, torch.tensor(digits.target), random_state=0)
    model = make_network()
    train(model, torch.optim.AdamW(model.parameters(), 0.003), X, y, steps)
    model.eval().requires_grad_(False)

    with tb.LayerGates(model, LAYERS, KEEP, steps=steps) as gates:
        train(model, tb.AutoBoost(gates.parameters()), X, y, steps)
    sizes = {name: model.get_submodule(name).weight.transpose(0, 1).flatten(1) for name in LAYERS}
    largest = {name: w.norm(dim=1).topk(len(gates.kept[name])).indices for name, w in sizes.items()}

    figure = Figure(figsize=(9, 2.6), layout="constrained")
    choices = {
        "Full": dict.fromkeys(LAYERS, torch.arange(WIDTH)),
        "LayerGates": gates.kept,
        "Largest weights": largest,
    }
    for axes, (name, kept) in zip(figure.subplots(1, 3), choices.items()):
        small = cut(model, kept, X[:1])
        accuracy = (small(X_test).argmax(1) == y_test).float().mean()
        work = tp.utils.count_ops_and_params(small, X[:1])[0]
        print(f"{name:16} accuracy {accuracy:.3f} with {work:9,.0f} multiplications")
        is_kept = [torch.isin(torch.arange(WIDTH), units).tolist() for units in kept.values()]
        axes.imshow(is_kept, cmap="Blues", vmin=0, vmax=1.4, aspect=4)
        title = f"{name}\naccuracy {accuracy:.3f}, {work / 1000:.0f}k multiplications"
        axes.set(
            title=title,
            xlabel="channels kept",
            xticks=[],
            yticks=range(3),
            yticklabels=["conv 2", "conv 3", "linear"],
        )
    save(figure, arguments.output, "prune_network.png")


if __name__ == "__main__":
    main()
