"""Split an advertising budget over six channels, whose made-up response curves are S-shaped."""

import warnings

import numpy as np
import torch
from common import parse, save
from matplotlib.figure import Figure
from scipy.optimize import LinearConstraint, minimize

import torch_boost as tb

TOTAL = 600.0  # all money is in thousands
CHANNELS = ["Search", "Social", "Television", "Radio", "Posters", "Email"]
MOST_SALES = torch.tensor([420.0, 330, 1500, 240, 300, 90], dtype=torch.float64)
HALF_AT = torch.tensor([60.0, 70, 300, 90, 130, 10], dtype=torch.float64)  # the spend for half
STEEPNESS = torch.tensor([1.3, 2, 4, 3, 3, 1], dtype=torch.float64)
FLOORS = np.array([20.0, 0, 0, 10, 0, 5])  # what contracts demand
CEILINGS = np.array([250.0, 250, 500, 250, 250, 40])


def curves(spend: torch.Tensor) -> torch.Tensor:
    level = (spend / HALF_AT) ** STEEPNESS
    return MOST_SALES * level / (1 + level)


def sales(spend: torch.Tensor) -> torch.Tensor:
    return curves(spend).sum()


def by_slsqp(start: torch.Tensor) -> torch.Tensor:
    found = minimize(
        lambda spend: -sales(torch.tensor(spend)).item(),
        start.numpy(),
        method="SLSQP",
        bounds=np.c_[FLOORS, CEILINGS],
        constraints=LinearConstraint(np.ones((1, len(start))), TOTAL, TOTAL),
    )
    return torch.tensor(found.x)


def main() -> None:
    arguments = parse(__doc__)
    budget = tb.Budget(TOTAL, lower=FLOORS, upper=CEILINGS, equal=True)
    even = budget.project(np.zeros(len(CHANNELS)))

    warnings.filterwarnings("ignore", "f has gamma")  # it says that S-curves get no upper bound
    best = tb.maximize(sales, budget, even, seed=0).x

    plans = {"maximize": best, "SLSQP, from the even split": by_slsqp(even), "Even split": even}
    print(f"{'':28}{'Sales':>7}", *(f"{name:>11}" for name in CHANNELS))
    for name, plan in plans.items():
        print(f"{name:28}{sales(plan):7.0f}", *(f"{spend:11.0f}" for spend in plan))

    figure = Figure(figsize=(10, 5), layout="constrained")
    spends = torch.linspace(0, 500, 200, dtype=torch.float64)
    for j, axes in enumerate(figure.subplots(2, 3, sharex=True).flat):
        axes.axvspan(FLOORS[j], CEILINGS[j], color="0.93", label="Allowed")
        axes.plot(spends, curves(spends[:, None])[:, j], color="0.3")
        for (name, plan), style in zip(plans.items(), ("o", "x", "+")):
            axes.plot(plan[j], curves(plan)[j], style, ms=9, label=f"{name}: {sales(plan):.0f}")
        axes.set_title(CHANNELS[j])
    figure.supxlabel("Spend, in thousands")
    figure.supylabel("Sales, in thousands")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    save(figure, arguments.output, "budget_split.png")


if __name__ == "__main__":
    main()
