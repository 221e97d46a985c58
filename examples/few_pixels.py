"""Find the few pixels from which scikit-learn's digits can be redrawn."""

import numpy as np
import scipy.linalg
from common import parse, save
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import torch_boost as tb

K, SHOWN = 16, 10


def main() -> None:
    arguments = parse(__doc__)
    train, test = train_test_split(load_digits().data, random_state=0)

    f = tb.ExplainedVariance(train)  # with no targets, the pixels explain each other
    found = tb.select(f, tb.Budget(K), seed=0)

    def redrawn(pixels: np.ndarray) -> np.ndarray:
        return test[:, pixels] @ f.coefficients(pixels) + f.intercept(pixels)

    choices = {
        "select": found.indices,
        "Greedy": tb.select(f, tb.Budget(K), effort=0).indices,
        "Pivoted QR": scipy.linalg.qr(train - train.mean(0), mode="r", pivoting=True)[1][:K],
        "Largest variance": train.var(0).argsort()[-K:],
    }
    print(f"{K} of 64 pixels by   variance explained: training   held out")
    for name, pixels in choices.items():
        held_out = 1 - ((test - redrawn(pixels)) ** 2).sum() / ((test - train.mean(0)) ** 2).sum()
        print(f"{name:20} {f.value(pixels) / f.total:27.3f} {held_out:10.3f}")
    print(f"{'Upper bound':20} {found.upper_bound / f.total:27.3f}")

    seen = np.where(np.isin(range(64), found.indices), test, np.nan)
    rows = {"Held out": test, f"{K} pixels": seen, "Redrawn": redrawn(found.indices)}
    figure = Figure(figsize=(10, 3.2))
    figure.suptitle(f"Digits redrawn from the same {K} pixels")
    for row, (name, images) in zip(figure.subplots(len(rows), SHOWN), rows.items()):
        row[0].set_ylabel(name)
        for axes, image in zip(row, images):
            axes.imshow(image.reshape(8, 8), cmap="gray_r", vmin=0, vmax=16)
            axes.set(xticks=[], yticks=[], facecolor="lightsteelblue")
    save(figure, arguments.output, "few_pixels.png")


if __name__ == "__main__":
    main()
