"""The extended Kalman filter and smoother: the linear algebra, at Jacobians of the model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchkf.core import linalg
from torchkf.core.algebra import Moments, Transition
from torchkf.core.gaussian import Gaussian
from torchkf.core.parameters import Covariance, as_matrix
from torchkf.core.results import FilterResult, SmootherResult
from torchkf.linear.forms import get_form
from torchkf.nonlinear.problem import Model, Problem, Stage, prepare, prepare_step
from torchkf.nonlinear.recursion import SmoothingRecursion

# Reverse mode costs one copy of the state for each output, forward mode one for each input.
# Reverse mode is cheaper for each copy and covers more operations.
_MOST_OUTPUTS_PER_INPUT = 8


def extended_filter(
    model: Model, y: Any, mask: Any = None, controls: Any = None, *, form: str = "standard"
) -> FilterResult:
    """Filter with the model linearised at the current mean.

    Jacobians come from `torch.func`. Noise that a function takes as an argument is linearised at
    zero. Every output is differentiable, through the Jacobians too.

    Args:
        model: A `NonlinearSSM` or a `LinearGaussianSSM`.
        y: Observations, `(..., T, m)`. NaN marks a missing component.
        mask: True where observed, per component `(..., T, m)` or per step `(..., T)`.
        controls: `(..., T, k)`, if a function takes `control`. `T - 1` entries suffice if only the
            transition does.
        form: `"standard"`, `"sqrt"` or `"ud"`, as in `kalman_filter`.

    Raises:
        NumericalError: If the recursion breaks down.

    Example:
        >>> from torchkf.nonlinear import NonlinearSSM
        >>> model = NonlinearSSM(
        ...     initial_mean=1.0, initial_cov=1.0, transition=torch.sin, transition_cov=0.1,
        ...     emission=torch.square, emission_cov=4.0,
        ... )
        >>> extended_filter(model, [[5.0]]).mean
        tensor([[2.]])
    """
    return _Extended(prepare(model, y, mask, controls), form).filter()


def extended_smoother(
    model: Model, y: Any, mask: Any = None, controls: Any = None, *, form: str = "standard"
) -> SmootherResult:
    """Smooth through the linearisations of `extended_filter`, whose arguments it takes."""
    return _Extended(prepare(model, y, mask, controls), form).smoother()


def extended_step(
    model: Model,
    state: Gaussian | None,
    y: Any,
    mask: Any = None,
    *,
    t: int | None = None,
    control: Any = None,
    emission_control: Any = None,
) -> tuple[Gaussian, Tensor]:
    """Predict and update once. Stepping through a sequence equals `extended_filter`.

    Args:
        model: A `NonlinearSSM` or a `LinearGaussianSSM`.
        state: The estimate at step `t - 1`. None starts from the model's prior, which is on the
            first observation, so nothing is predicted.
        y: The observation of step `t`, `(..., m)`. None only predicts.
        mask: True where observed, `(..., m)` or `(...)`.
        t: The step of `y`. Needed if the model depends on time.
        control: The control of the transition from step `t - 1`, `(..., k)`.
        emission_control: The control of step `t`, if the emission takes one.

    Returns:
        The estimate at step `t`, and the log-likelihood of `y`, `(...)`.
    """
    problem = prepare_step(model, state, y, mask, t, control, emission_control)
    return _Extended(problem, "standard").step()


class _Extended(SmoothingRecursion[Any]):
    def __init__(self, problem: Problem, form: str) -> None:
        super().__init__(problem)
        self.form = get_form(form)
        self.transition_covs = self.transition.noises()
        self.emission_covs = self.emission.noises()
        self.linearised: list[Transition] = []
        if form == "standard":
            self.remedies = (*self.remedies, 'form="sqrt"')

    def start(self) -> Any:
        prior = self.problem.prior
        return self.form.start(Moments(prior.mean, linalg.symmetrize(prior.cov)))

    def moments(self, state: Any) -> Moments:
        return self.form.moments(state)

    def predict(self, state: Any, t: int) -> Any:
        mean, F, Q = _linearise(self.transition, state.mean, t, self.transition_covs[t])
        offset = mean - linalg.matvec(F, state.mean)
        self.linearised.append(Transition(F, offset, Q))
        # F m + offset gives the mean back only up to rounding.
        predicted = self.form.predict(state, Transition(F, offset, self.form.noise(Q)))
        return predicted._replace(mean=mean)

    def update(self, state: Any, t: int) -> tuple[Any, Tensor]:
        expected, H, R = _linearise(self.emission, state.mean, t, self.emission_covs[t])
        y = self.problem.y[t]
        # Only a gap in y is a gap: a function that returns NaN has broken down.
        poison = 0 * torch.where(y.isnan(), 0, expected).sum(-1)
        state, term = self.form.update(state, self.emission.difference(y, expected), H, R)
        return state, term + poison

    def backward(self, filtered: Sequence[Any]) -> Callable[[Any, int], tuple[Any, Tensor]]:
        matrices, offsets, covs = zip(*self.linearised, strict=True)
        cov = self.transition.cov
        if self.transition.noise_dim:
            cov = torch.stack([as_matrix(cov) for cov in covs], 1)
        transition = Transition(
            torch.stack(matrices, 1), torch.stack(offsets, 1), self.form.noise(cov)
        )
        return self.form.smoother(filtered, transition)


def _linearise(
    stage: Stage, mean: Tensor, t: int, cov: Covariance
) -> tuple[Tensor, Tensor, Covariance]:
    """Return the value at `mean`, the Jacobian, and the covariance of the noise on the value."""
    if not stage.noise_dim:
        return *_jacobian(lambda states: stage(states, t), mean, stage.size), cov
    n = mean.shape[-1]
    value, jacobian = _jacobian(
        lambda joint: stage(joint[..., :n], t, joint[..., n:]),
        torch.nn.functional.pad(mean, (0, stage.noise_dim)),
        stage.size,
    )
    return value, jacobian[..., :n], linalg.symmetrize(linalg.sandwich(jacobian[..., n:], cov))


def _jacobian(
    function: Callable[[Tensor], Tensor], point: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """Return the value `(B, size)` and the Jacobian at `(B, n)`, by one pass over copies of it."""
    batch, n = point.shape
    reverse = size <= _MOST_OUTPUTS_PER_INPUT * n
    count = size if reverse else n
    copies = point.repeat(count, 1, 1)
    basis = torch.eye(count, dtype=point.dtype, device=point.device)[:, None].repeat(1, batch, 1)
    if reverse:
        values, pull_back = torch.func.vjp(function, copies)[:2]
        return values[0], pull_back(basis)[0].transpose(0, 1)
    values, columns = torch.func.jvp(function, (copies,), (basis,))[:2]
    return values[0], columns.permute(1, 2, 0)
