"""The command line and figure saving that the examples share."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def parse(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for figures")
    parser.add_argument("--quick", action="store_true", help="a short run, to see that it works")
    return parser.parse_args()


def compare(runs: list[dict[str, float]], unit: str = "", **axis: object) -> Figure:
    """Print each method's mean and deviation over the runs, and draw them as bars."""
    figure = Figure(figsize=(6, 2.2))
    axes = figure.subplots()
    for name in runs[0]:
        shares = [run[name] for run in runs]
        print(f"{name:30} {np.mean(shares):.3f} ± {np.std(shares):.3f}{unit}")
        axes.barh(name, np.mean(shares), xerr=np.std(shares), capsize=3)
    axes.set(**axis)
    return figure


def save(figure: Figure, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=110, bbox_inches="tight")
    print(f"Saved {folder / name}")
