"""Track position and velocity in a plane from noisy positions, in the open and through a tunnel."""

import argparse
from pathlib import Path

import torch
from matplotlib import pyplot

import torchkf
from torchkf import models, plot

START = [8.0, 10.0, 1.0, 0.0]
TUNNEL = slice(10, 21)


def simulate(transition_cov: float, emission_cov: float, steps: int, runs: int):
    """The body starts at START, which the filter knows only to within unit variance."""
    model = models.constant_velocity(
        2,
        initial_mean=START,
        initial_cov=1.0,
        transition_cov=transition_cov,
        emission_cov=emission_cov,
    )
    return model, *torchkf.sample(model, steps, shape=runs, initial_state=START)


def report(title: str, states: torch.Tensor, estimates: dict[str, torch.Tensor]) -> None:
    print(
        f"{title}: RMS distance from the true position, in the drawn run and in all {len(states)}"
    )
    for name, positions in estimates.items():
        squares = (positions[..., :2] - states[..., :2]).square().sum(-1)
        print(f"  {name:9}{squares[0].mean().sqrt():7.3f}{squares.mean().sqrt():7.3f}")


def open_ground(runs: int, output: Path) -> None:
    model, states, y = simulate(0.01, 3.0, 50, runs)
    filtered, smoothed = torchkf.kalman_filter(model, y), torchkf.kalman_smoother(model, y)
    estimates = {"sensor": y, "filter": filtered.mean, "smoother": smoothed.mean}
    report("Open ground", states, estimates)

    figure, axes = pyplot.subplot_mosaic("TTE;abc", figsize=(11, 6), layout="constrained")
    plot.track(
        filtered, observations=y, truth=states, every=3, sequence=0, label="filter", ax=axes["T"]
    )
    axes["T"].set(xlabel="x", ylabel="y")
    for (name, positions), color in zip(estimates.items(), ("C3", "C0", "C2"), strict=True):
        squares = (positions[..., :2] - states[..., :2]).square().sum(-1)
        axes["E"].plot(squares.mean(0).sqrt(), color=color, label=name)
    axes["E"].set(xlabel="step", ylabel=f"RMS position error of {runs} runs", ylim=0)
    axes["E"].legend(fontsize="small")
    white = torchkf.standardized_innovations(model, y[0])
    plot.innovations(white, lags=15, axes=[axes[key] for key in "abc"])
    figure.savefig(output / "tracking.png", dpi=80)


def tunnel(runs: int, output: Path) -> None:
    model, states, y = simulate(0.001, 0.1, 30, runs)
    y[:, TUNNEL] = torch.nan
    results = {
        "filter": torchkf.kalman_filter(model, y),
        "smoother": torchkf.kalman_smoother(model, y),
    }
    inside = {name: result.mean[:, TUNNEL] for name, result in results.items()}
    report("In the tunnel", states[:, TUNNEL], inside)

    figure, axes = pyplot.subplots(2, 2, figsize=(11, 5.5), sharex="row", layout="constrained")
    for (name, result), (above, below) in zip(results.items(), axes.T, strict=True):
        options = {"observations": y, "truth": states, "sequence": 0, "label": name}
        plot.track(result, ax=above, **options).set(xlabel="x", ylabel="y")
        plot.estimate(result, 1, ax=below, **options).set(xlabel="step", ylabel="y")
    axes[1, 1].set_ylim(axes[1, 0].get_ylim())
    figure.savefig(output / "tunnel.png", dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="folder for pictures")
    parser.add_argument("--runs", type=int, default=1000, help="simulations to average over")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(arguments.seed)
    open_ground(arguments.runs, arguments.output)
    tunnel(arguments.runs, arguments.output)


if __name__ == "__main__":
    main()
