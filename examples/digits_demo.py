"""Choose 20 images that represent scikit-learn's digits, in an ordinary training loop."""

import torch
from common import parse, save
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader
from tqdm import trange

import torch_boost as tb

K, EPOCHS = 20, 30


def main() -> None:
    arguments = parse(__doc__)
    torch.manual_seed(0)
    digits = load_digits()
    n, budget = len(digits.data), tb.Budget(K)
    utility = tb.FacilityLocation.from_features(digits.data)
    loader = DataLoader(range(n), batch_size=128, shuffle=True)

    x = torch.nn.Parameter(torch.zeros(n))
    opt = tb.AutoBoost([x], budget, subset_by=EPOCHS * len(loader))
    for _ in (bar := trange(EPOCHS, desc="epochs")):
        for batch in loader:
            opt.train()
            opt.zero_grad()
            (-utility(x, batch)).backward()
            opt.step()
        bar.set_postfix(utility=f"{utility(x.detach()) / n:.0f}")

    chosen = sorted(x.nonzero()[:, 0].tolist(), key=digits.target.__getitem__)
    best = tb.select(utility, budget)
    at_random = sum(utility.value(torch.randperm(n)[:K]) for _ in range(100)) / 100
    values = {
        "AutoBoost": utility.value(chosen),
        "Greedy": tb.select(utility, budget, effort=0).value,
        "Best known, by select": best.value,
        "Proven upper bound": best.upper_bound,
        "Random, mean of 100": at_random,
    }
    print(f"{K} digits chosen by       utility per image   share")
    for name, value in values.items():
        print(f"{name:24} {value / n:17.1f} {(value - at_random) / (best.value - at_random):7.3f}")

    figure = Figure(figsize=(10, 2.4))
    figure.suptitle(f"{K} digits that represent all {n}")
    for axes, index in zip(figure.subplots(2, K // 2).flat, chosen):
        axes.imshow(digits.images[index], cmap="gray_r")
        axes.axis("off")
    save(figure, arguments.output, "digits.png")


if __name__ == "__main__":
    main()
