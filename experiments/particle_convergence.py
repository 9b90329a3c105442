"""Filter a two-state linear model exactly, and watch the particle filter converge to that."""

import argparse
from pathlib import Path

import torch
from matplotlib import pyplot

import torchkf
from torchkf import plot
from torchkf.nonlinear import particle_filter

# The prior is stated one step before the first observation.
MODEL = torchkf.LinearGaussianSSM(
    initial_mean=[-1.0, 1.0],
    initial_cov=1.0,
    transition_matrix=[[0.8, 0.2], [-0.1, 0.8]],
    transition_cov=torchkf.Diagonal([0.2, 0.5]),
    emission_matrix=[[1.0, 0.0]],
    emission_cov=0.3,
).advance_prior()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="folder for pictures")
    parser.add_argument("--particles", type=int, nargs="+", default=[10, 100, 1000, 10_000])
    parser.add_argument("--runs", type=int, default=20, help="particle filters to average over")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(arguments.seed)

    states, y = torchkf.sample(MODEL, 100)
    exact = torchkf.kalman_filter(MODEL, y)
    inside = ((exact.mean - states).abs() < exact.std).float().mean()
    print(f"exact log-likelihood {exact.log_likelihood:.2f}; {inside:.0%} of the truth within 1σ")
    print("particles  RMS error of: mean     std  log-likelihood")
    errors = []
    for count in arguments.particles:
        result = particle_filter(MODEL, y.expand(arguments.runs, -1, -1), particles=count)
        gaps = [getattr(result, k) - getattr(exact, k) for k in ("mean", "std", "log_likelihood")]
        errors.append([gap.square().mean().sqrt().item() for gap in gaps])
        print("{:9d}{:20.4f}{:8.4f}{:16.3f}".format(count, *errors[-1]))

    figure, axes = pyplot.subplot_mosaic("aac;bbc", figsize=(11, 5), layout="constrained")
    options = {"truth": states, "sigmas": 1, "label": "exact filter"}
    plot.estimate(exact, 0, observations=y, ax=axes["a"], **options).set(ylabel="observed state")
    plot.estimate(exact, 1, ax=axes["b"], **options).set(xlabel="step", ylabel="hidden state")
    counts = torch.tensor(arguments.particles)
    axes["c"].loglog(counts, errors, "o-", label=["mean", "std", "log-likelihood"])
    axes["c"].loglog(counts, counts**-0.5, "k:", label="1 / √particles")
    axes["c"].set(xlabel="particles", ylabel="RMS difference from the exact filter")
    axes["c"].legend(fontsize="small")
    figure.savefig(arguments.output / "particle_convergence.png", dpi=80)


if __name__ == "__main__":
    main()
