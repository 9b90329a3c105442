"""Show where each form of the filter holds on ill-conditioned float32 problems.

The library's functions compute these problems in float64 and round the results. So each form is
run twice: as it is called, and with its arithmetic forced to float32, which sets the forms apart.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import mpmath
import torch
from torch import Tensor

import torchkf
from torchkf import LinearGaussianSSM
from torchkf.backends.loop import Form, LoopBackend, StandardForm
from torchkf.core.algebra import Moments
from torchkf.core.parameters import Covariance, as_matrix
from torchkf.core.problem import prepare
from torchkf.linear.forms import get_form

STEPS = 10
TOLERANCE = 0.01


def twin_sensors(power: int) -> LinearGaussianSSM:
    """Two sensors whose rows differ by δ = 2^-power, each with a standard deviation of δ."""
    delta = 2.0**-power
    return LinearGaussianSSM(
        initial_mean=0.0,
        initial_cov=1.0,
        transition_matrix=1.0,
        transition_cov=0.0,
        emission_matrix=[[1.0, 1.0, 1.0], [1.0, 1.0, 1.0 + delta]],
        emission_cov=delta**2,
    )


def vague_prior(power: int) -> LinearGaussianSSM:
    """Constant acceleration, a unit sensor of position, and a prior deviation of 2^power."""
    return LinearGaussianSSM(
        initial_mean=0.0,
        initial_cov=4.0**power,
        transition_matrix=[[1.0, 0.3, 0.045], [0.0, 1.0, 0.3], [0.0, 0.0, 1.0]],
        transition_cov=0.0,
        emission_matrix=[[1.0, 0.0, 0.0]],
        emission_cov=1.0,
    )


# Beyond 2^-23, float32 cannot tell the twin sensors apart.
PROBLEMS = {"twin sensors": (twin_sensors, range(24)), "vague prior": (vague_prior, range(50))}


class Joseph(StandardForm):
    """The standard form, without the step to float64 that its update takes."""

    update = StandardForm.record


class Textbook(StandardForm):
    """P - K H P, which the library does not offer."""

    def update(
        self, state: Moments, innovation: Tensor, matrix: Tensor, cov: Covariance
    ) -> tuple[Moments, Tensor]:
        evidence, term = self.record(state, innovation, matrix, cov)
        HP = matrix @ state.cov
        gain = torch.linalg.solve_ex(HP @ matrix.mT + as_matrix(cov), HP).result.mT
        return Moments(evidence.mean, state.cov - gain @ HP), term


def in_float32(form: Form, model: LinearGaussianSSM, y: Tensor) -> Tensor:
    result = LoopBackend(form, widen=False).filter(prepare(model, y)[0])
    return result.cov[0, -1] + 0 * result.log_likelihood


def as_called(choice: dict[str, str], model: LinearGaussianSSM, y: Tensor) -> Tensor:
    try:
        return torchkf.kalman_filter(model, y, **choice).cov[-1]
    except torchkf.NumericalError:
        return torch.tensor(math.nan)


METHODS: dict[str, dict[str, Callable[[LinearGaussianSSM, Tensor], Tensor]]] = {
    "float32 arithmetic": {
        "textbook": partial(in_float32, Textbook()),
        "standard": partial(in_float32, Joseph()),
        "sqrt": partial(in_float32, get_form("sqrt")),
        "ud": partial(in_float32, get_form("ud")),
    },
    "as called": {
        "standard": partial(as_called, {"backend": "torch"}),
        "standard, fused": partial(as_called, {"backend": "fused"}),
        "standard, scan": partial(as_called, {"backend": "scan"}),
        "sqrt": partial(as_called, {"form": "sqrt"}),
        "ud": partial(as_called, {"form": "ud"}),
    },
}
STYLES = {
    "textbook": {"color": "grey"},
    "standard": {"color": "C0"},
    "standard, fused": {"color": "C0", "linestyle": "--"},
    "standard, scan": {"color": "C0", "linestyle": ":"},
    "sqrt": {"color": "C1"},
    "ud": {"color": "C2"},
}


@mpmath.workdps(100)
def true_covariance(model: LinearGaussianSSM) -> Tensor:
    """Return the last covariance. Without transition noise, information only adds up."""
    parts = (model.transition_matrix, model.emission_matrix, model.emission_cov, model.initial_cov)
    F, H, R, P = (mpmath.matrix(as_matrix(part).tolist()) for part in parts)
    for step in range(STEPS):
        P = ((F * P * F.T if step else P) ** -1 + H.T * R**-1 * H) ** -1
    return torch.tensor([[float(x) for x in row] for row in P.tolist()], dtype=torch.float64)


def errors(models: list[LinearGaussianSSM], run: Callable[..., Tensor]) -> list[float]:
    """Return the largest error of each last covariance, relative to its standard deviations."""
    found = []
    for model in models:
        truth = true_covariance(model)
        std = truth.diagonal().sqrt()
        cov = run(model, torch.zeros(STEPS, model.obs_dim))
        found.append(((cov - truth) / std / std[:, None]).abs().max().item())
    return found


def reach(found: list[float]) -> str:
    """Return the last ratio before the first failure."""
    failures = [power for power, error in enumerate(found) if not error < TOLERANCE]
    return f"{4.0 ** (failures[0] - 1):.0e}" if failures else f"all ({4.0 ** (len(found) - 1):.0e})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("outputs/forms.png"))
    output = parser.parse_args().output

    figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharey=True, layout="constrained")
    print(f"Largest ratio of prior to sensor variance with an error under {TOLERANCE:.0%}")
    for row, (problem, (build, powers)) in zip(axes, PROBLEMS.items(), strict=True):
        models = [build(power).to(torch.float32) for power in powers]
        for panel, (arithmetic, methods) in zip(row, METHODS.items(), strict=True):
            for name, run in methods.items():
                found = errors(models, run)
                print(f"{problem:14}{arithmetic:20}{name:17}{reach(found)}")
                shown = [max(error, 1e-8) if error < 10 else 10 for error in found]
                panel.loglog([4.0**power for power in powers], shown, label=name, **STYLES[name])
            panel.axhline(TOLERANCE, color="black", linewidth=0.5)
            panel.set(title=f"{problem}, {arithmetic}", xlabel="prior variance / sensor variance")
        row[0].set_ylabel("error of the covariance (10 = lost)")
    for panel in axes[0]:
        panel.legend(loc="upper left", fontsize="small")
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=90)


if __name__ == "__main__":
    main()
