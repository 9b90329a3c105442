"""Recover one model from gappy observations by EM and by gradient descent, from the same start.

The emission matrix is known. Otherwise any change of the state's basis would fit equally well.
"""

import argparse
from pathlib import Path

import torch
from matplotlib import pyplot

import torchkf
from torchkf import plot

TRUTH = torchkf.LinearGaussianSSM(
    initial_mean=[0.0, 0.0],
    initial_cov=1.0,
    transition_matrix=[[0.9, 0.3], [-0.2, 0.8]],
    transition_cov=[[0.3, 0.1], [0.1, 0.2]],
    emission_matrix=[[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]],
    emission_cov=torchkf.Diagonal([0.5, 0.2, 0.8]),
).to(torch.float64)
START = TRUTH.replace(transition_matrix=0.5, transition_cov=torch.eye(2), emission_cov=1.0)
LEARNED = ["transition_matrix", "transition_cov", "emission_cov"]


def descend(y: torch.Tensor, steps: int) -> tuple[torchkf.LinearGaussianSSM, torch.Tensor]:
    """Return the model that Adam finds, and the log-likelihood before each of its steps."""
    layer = torchkf.KalmanLayer.from_model(
        START, fixed=["initial_mean", "initial_cov", "emission_matrix"]
    )
    optimizer, history = torch.optim.Adam(layer.parameters(), lr=0.05), []
    for _ in range(steps):
        optimizer.zero_grad()
        total = torchkf.log_likelihood(layer.model(), y).sum()
        (-total / y.numel()).backward()
        optimizer.step()
        history.append(total.detach())
    return layer.requires_grad_(False).model(), torch.stack(history)


def entries(model: torchkf.LinearGaussianSSM) -> dict[str, float]:
    F, Q, r = model.transition_matrix, model.transition_cov, model.emission_cov.variances
    values = {f"F{i}{j}": F[i, j] for i in range(2) for j in range(2)}
    values |= {f"Q{i}{j}": Q[i, j] for i in range(2) for j in range(i + 1)}
    values |= {f"R{i}{i}": r[i] for i in range(3)}
    return {name: value.item() for name, value in values.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="folder for pictures")
    parser.add_argument("--steps", type=int, default=200, help="steps of Adam")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(arguments.seed)

    states, y = torchkf.sample(TRUTH, 100, shape=32)
    y[torch.rand(y.shape) < 0.3] = torch.nan
    fit = torchkf.fit_em(START, y, learn=LEARNED, tolerance=1e-7, max_iterations=500)
    descended, history = descend(y, arguments.steps)
    found = {"truth": TRUTH, "EM": fit.model, "Adam": descended}
    totals = {name: torchkf.log_likelihood(model, y).sum() for name, model in found.items()}
    best = max(totals.values())
    print(fit.message)
    print(f"{'':6}", *(f"{name:>6}" for name in entries(TRUTH)), " log-likelihood")
    for name, model in found.items():
        print(f"{name:6}", *(f"{x:6.3f}" for x in entries(model).values()), f"{totals[name]:15.3f}")

    figure, axes = pyplot.subplots(2, 2, figsize=(11, 6), layout="constrained")
    (course, values), below = axes
    values.plot(list(entries(TRUTH)), entries(TRUTH).values(), "k_", markersize=22, label="truth")
    runs = [("EM", fit.log_likelihoods, "o"), ("Adam", history, "x")]
    for (name, curve, marker), ax in zip(runs, below, strict=True):
        near = int((best - curve > 0.1).sum())
        print(f"{name} spends {near} iterations more than 0.1 below the best log-likelihood")
        course.semilogy((best - curve).clamp(min=1e-3), label=name)
        values.plot(list(entries(TRUTH)), entries(found[name]).values(), marker, label=name)
        smoothed = torchkf.kalman_smoother(found[name], y[0])
        plot.estimate(smoothed, observations=y[0], truth=states[0], label=name, ax=ax)
        ax.set(xlabel="step", ylabel="first state")
    course.set(xlabel="iteration", ylabel="log-likelihood below the best")
    values.set(ylabel="value")
    for ax in (course, values):
        ax.legend(fontsize="small")
    figure.savefig(arguments.output / "em_and_gradients.png", dpi=80)


if __name__ == "__main__":
    main()
