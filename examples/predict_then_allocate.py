"""Learn through the projection: predict who needs care, then share a budget among them.

Patients from scikit-learn's diabetes data arrive in groups of 20, and there is care for 4. Giving
a patient the share x is worth need·(x − x²/4), where need is the disease's later progression.
A linear model trained through the projection is compared with least squares, whose predictions
are then allocated optimally.
"""

import torch
from common import compare, parse, save
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import train_test_split
from torch import Tensor

import torch_boost as tb

GROUP, BUDGET = 20, tb.Budget(4, equal=True)


def benefit(shares: Tensor, need: Tensor) -> Tensor:
    return (need * (shares - shares**2 / 4)).sum(-1).mean()


def best_shares(need: Tensor) -> Tensor:
    start = torch.zeros_like(need)
    return tb.maximize(lambda x: benefit(x, need), BUDGET, start, steps=60, seed=0).x


def shares_of_optimum(seed: int, steps: int) -> dict[str, float]:
    torch.manual_seed(seed)
    X, y = (torch.tensor(array).float() for array in load_diabetes(return_X_y=True))
    X, X_test, y, y_test = train_test_split(X / X.std(0), y / y.mean(), random_state=seed)
    policy = torch.nn.Sequential(
        torch.nn.Linear(10, 1), torch.nn.Flatten(), tb.ProjectionLayer(BUDGET)
    )
    opt = torch.optim.Adam(policy.parameters(), lr=0.02)
    for groups in torch.randint(len(X), (steps, 32, GROUP)):
        opt.zero_grad()
        (-benefit(policy(X[groups]), y[groups])).backward()
        opt.step()

    groups = torch.randint(len(X_test), (200, GROUP))
    predicted = torch.tensor(LinearRegression().fit(X, y).predict(X_test)).clamp_min(0)
    plans = {
        "through the projection": policy(X_test[groups]).detach(),
        "least squares, then allocate": best_shares(predicted[groups]),
        "equal shares": BUDGET.project(torch.zeros(groups.shape)),
    }
    optimum = benefit(best_shares(y_test[groups]), y_test[groups])
    return {name: (benefit(plan, y_test[groups]) / optimum).item() for name, plan in plans.items()}


def main() -> None:
    arguments = parse(__doc__)
    seeds, steps = (1, 50) if arguments.quick else (8, 600)
    runs = [shares_of_optimum(seed, steps) for seed in range(seeds)]
    label = f"benefit on held-out patients / best possible, {seeds} splits"
    figure = compare(runs, " of the best possible", xlabel=label, xlim=(0, 1))
    save(figure, arguments.output, "predict_then_allocate.png")


if __name__ == "__main__":
    main()
