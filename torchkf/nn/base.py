"""What every Kalman layer can do, given the linear model that it builds for a call."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchkf.core.convert import read_input
from torchkf.core.gaussian import Gaussian
from torchkf.core.model import LinearGaussianSSM
from torchkf.core.observations import read_data
from torchkf.core.results import FilterResult, Marginals, SmootherResult
from torchkf.linear.inference import kalman_filter, kalman_smoother, log_likelihood
from torchkf.linear.prediction import impute


class Call(NamedTuple):
    """The first four arguments of an inference function."""

    model: LinearGaussianSSM
    y: Any
    mask: Any
    controls: Any


class Layer(nn.Module):
    """A module that builds a linear Gaussian model for each call, and runs inference in it."""

    form: str
    backend: str

    def forward(
        self, y: Any, mask: Any = None, controls: Any = None, **inputs: Any
    ) -> FilterResult:
        """Estimate each state from the observations up to its step.

        Args:
            y: Observations, `(..., T, m)`. NaN marks a missing component.
            mask: True where observed, per component `(..., T, m)` or per step `(..., T)`.
            controls: `(..., T - 1, k)` or `(..., T, k)`, if the layer has a `control_matrix`.
            **inputs: `state=out.last` resumes after the last step of an earlier call. Entry 0 of
                the controls and of time-varying transition parameters then leads from that step
                into this call. Any parameter of `LinearGaussianSSM`, by its name, replaces the
                layer's own for this call.
        """
        return self._run(kalman_filter, y, mask, controls, inputs)

    def smooth(
        self, y: Any, mask: Any = None, controls: Any = None, **inputs: Any
    ) -> SmootherResult:
        """Estimate each state from all observations. The arguments are those of `forward`."""
        return self._run(kalman_smoother, y, mask, controls, inputs)

    def log_likelihood(
        self, y: Any, mask: Any = None, controls: Any = None, **inputs: Any
    ) -> Tensor:
        """Return the log-density of each sequence, `(...)`, at less cost than `forward`."""
        return self._run(log_likelihood, y, mask, controls, inputs)

    def impute(self, y: Any, mask: Any = None, controls: Any = None, **inputs: Any) -> Marginals:
        """Fill the gaps of `y` with their mean and variance given all observations."""
        return self._run(impute, y, mask, controls, inputs)

    def _run(
        self, function: Callable[..., Any], y: Any, mask: Any, controls: Any, inputs: dict[str, Any]
    ) -> Any:
        call = self._prepare(y, mask, controls, **inputs)
        return function(*call, form=self.form, backend=self.backend)

    def _prepare(self, y: Any, mask: Any, controls: Any, **inputs: Any) -> Call:
        raise NotImplementedError


def start_from(model: LinearGaussianSSM, state: Any) -> LinearGaussianSSM:
    """Put the last state of an earlier call in the place of the prior."""
    if not isinstance(state, Gaussian):
        raise TypeError(f"state must be a Gaussian, such as out.last, got {type(state).__name__}")
    if state.mean.shape[-1] != model.state_dim:
        raise ValueError(
            f"state must have a mean of shape (..., {model.state_dim}), "
            f"got {tuple(state.mean.shape)}"
        )
    return model.replace(initial_mean=state.mean, initial_cov=state.cov)


def split_controls(call: Call) -> tuple[Tensor | None, Tensor | None]:
    """Return the control that leads into a resumed call, and those that act within it."""
    model, y, mask, controls = call
    model._check_controlled("controls", controls)
    if controls is None:
        return None, None
    steps = read_data(model._as_input(), model.obs_dim, y, mask, None)[0].shape[-2]
    tensor = as_steps("controls", controls)
    if tensor.shape[-2] not in (steps, steps + 1):
        raise ValueError(
            f"controls must have {steps} entries in time to resume for {steps} steps, starting "
            f"with the one that leads from the earlier call's last step; got {tensor.shape[-2]}"
        )
    tensor = tensor.to(model.initial_mean)
    return tensor[..., 0, :], tensor[..., 1:, :]


def as_steps(name: str, values: Any) -> Tensor:
    """Read a sequence as `(..., T, k)`. A plain vector has one component."""
    tensor = read_input(name, values).tensor
    return tensor.reshape(-1, 1) if tensor.ndim < 2 else tensor
