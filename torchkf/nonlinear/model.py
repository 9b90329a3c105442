"""The nonlinear state-space model."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchkf.core import checks, shapes
from torchkf.core.convert import Input, broadcast_batch, cast, common_type, read_input
from torchkf.core.gaussian import Gaussian
from torchkf.core.parameters import Unwrapped, map_values, unwrap, wrap
from torchkf.nonlinear.distributions import TransformedNoise, WrappedGaussian
from torchkf.nonlinear.functions import Function, Residual

_PARAMETERS = ("initial_mean", "initial_cov", "transition_cov", "emission_cov")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class NonlinearSSM:
    """A state-space model with any transition and emission, driven by Gaussian noise.

    ```text
    z[0]   ~ N(initial_mean, initial_cov)
    z[t+1] = transition(z[t]) + N(0, transition_cov)
    y[t]   = emission(z[t]) + N(0, emission_cov)
    ```

    Each function or `nn.Module` takes states of shape `(..., n)` and treats the leading axes as
    batch axes. Sigma points and particles come first and the batch of sequences last, so a
    per-sequence tensor inside the function broadcasts. After the state it may name any of:

    - `t`: the step of that state, an `int`.
    - `control`: `controls[..., t, :]`, with the leading axes of the state.
    - `noise`: a draw from N(0, cov) of any size, which is then not added to the result.

    Covariances are given as in `LinearGaussianSSM`: matrices, `Diagonal` or bare numbers, and the
    two noises may be `TimeVarying`. Leading axes are batch axes.

    Args:
        initial_mean: Mean of the state at the first observation, `(..., n)`.
        initial_cov: Its covariance, `(..., n, n)`.
        transition: Maps `(..., n)` to `(..., n)`.
        transition_cov: `(..., n, n)`, or of the size of `noise`.
        emission: Maps `(..., n)` to `(..., m)`.
        emission_cov: `(..., m, m)`, or of the size of `noise`.
        state_residual: `(a, b) -> a - b` for states that hold angles; see `AngleResidual`.
        emission_residual: The same for observations.

    Example:
        >>> model = NonlinearSSM(
        ...     initial_mean=[0.0, 1.0], initial_cov=1.0,
        ...     transition=lambda state, t: state + torch.sin(state + t), transition_cov=0.1,
        ...     emission=lambda state: state[..., :1] ** 2, emission_cov=0.5,
        ... )
        >>> model.emission_distribution(torch.tensor([3.0, 0.0])).mean
        tensor([9.])
    """

    initial_mean: Any
    initial_cov: Any
    transition: Callable[..., Tensor]
    transition_cov: Any
    emission: Callable[..., Tensor]
    emission_cov: Any
    state_residual: Residual | None = None
    emission_residual: Residual | None = None

    _functions: dict[str, Function] = dataclasses.field(init=False, repr=False)
    # A model of lists and numbers alone is held in float64, and takes the dtype and device of y.
    _insists: tuple[torch.dtype | None, torch.device | None] = dataclasses.field(
        init=False, repr=False
    )

    def __post_init__(self) -> None:
        functions = {
            name: Function(name, getattr(self, name)) for name in ("transition", "emission")
        }
        for name in ("state_residual", "emission_residual"):
            if (hook := getattr(self, name)) is not None and not callable(hook):
                raise TypeError(f"{name} must be a function or None, got {type(hook).__name__}")
        given = self._parameters()
        inputs = {name: read_input(name, item.values) for name, item in given.items()}
        for name, function in functions.items():
            if (weight := function.weight()) is not None:
                inputs[name] = read_input(name, weight)
        dtype, device = common_type(inputs)
        object.__setattr__(self, "_functions", functions)
        object.__setattr__(self, "_insists", (dtype, device))
        dtype, device = dtype or torch.float64, device or torch.empty(0).device
        parameters = {
            name: Unwrapped(cast(inputs[name].tensor, dtype, device), *item[1:])
            for name, item in given.items()
        }
        for name, item in _complete_shapes(parameters, functions).items():
            object.__setattr__(self, name, wrap(*item))
        broadcast_batch(self._batch_shapes())

    @property
    def state_dim(self) -> int:
        """The number of state components, n."""
        return self.initial_mean.shape[-1]

    @property
    def batch_shape(self) -> torch.Size:
        """The broadcast leading axes of the prior and the covariances."""
        return broadcast_batch(self._batch_shapes())

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed."""
        model = dataclasses.replace(self, **changes)
        if self._insists[0] is not None:
            return model
        # The float64 in which numbers were held says nothing about the dtype that is wanted.
        inputs = {
            name: read_input(name, unwrap(changes[name]).values)
            for name in _PARAMETERS
            if name in changes
        }
        for name, function in model._functions.items():
            if (weight := function.weight()) is not None:
                inputs[name] = read_input(name, weight)
        dtype, device = common_type(inputs)
        if dtype is not None:
            return model.to(dtype)
        object.__setattr__(model, "_insists", (None, device or self._insists[1]))
        return model

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Move or cast the prior and the covariances. Modules are left as they are."""
        changes = {
            name: wrap(item.values.to(*args, **kwargs), *item[1:])
            for name, item in self._parameters().items()
        }
        model = dataclasses.replace(self, **changes)
        if torch.empty(0).bool().to(*args, **kwargs).dtype == torch.bool:  # only the device changed
            object.__setattr__(model, "_insists", (self._insists[0], model._insists[1]))
        return model

    def initial_distribution(self) -> Gaussian:
        """Return the distribution of `z[0]`."""
        return Gaussian._unchecked(self.initial_mean, self.initial_cov)

    def transition_distribution(self, state: Tensor, t: int = 0, control: Any = None) -> Any:
        """Return the distribution of `z[t + 1]` given `z[t] = state`, `(..., n)`.

        It is a `Gaussian`, unless the function takes `noise`: then it can only be sampled.
        """
        return self._given("transition", state, t, control, self.state_dim, self.state_residual)

    def emission_distribution(self, state: Tensor, t: int = 0, control: Any = None) -> Any:
        """Return the distribution of `y[t]` given `z[t] = state`, as `transition_distribution`."""
        return self._given("emission", state, t, control, self._obs_dim, self.emission_residual)

    def _given(
        self,
        name: str,
        state: Tensor,
        t: int,
        control: Any,
        size: int | None,
        residual: Residual | None,
    ) -> Any:
        function = self._functions[name]
        if state.shape[-1:] != (self.state_dim,):
            raise ValueError(
                f"state must have shape (..., {self.state_dim}), got {tuple(state.shape)}"
            )
        leading = [("state", state.shape[:-1]), *self._batch_shapes()]
        if function.controlled:
            if control is None:
                raise ValueError(f"control must be given, since {name} takes one; got None")
            control = torch.atleast_1d(read_input("control", control).tensor).to(state)
            leading.append(("control", control.shape[:-1]))
        state = state.expand(*broadcast_batch(leading), self.state_dim)
        cov = map_values(lambda values: values.to(state), self._entry(f"{name}_cov", t))

        if not function.additive:
            zero = state.new_zeros(*state.shape[:-1], unwrap(cov).values.shape[-1])

            def transform(noise: Tensor) -> Tensor:
                states = state.expand(*noise.shape[:-1], self.state_dim)
                return function(states, t, control, noise, size)

            return TransformedNoise(name, transform, Gaussian._unchecked(zero, cov))
        mean = function(state, t, control, None, size)
        cov = with_size(cov, mean.shape[-1])
        if residual is None:
            return Gaussian._unchecked(mean, cov)
        return WrappedGaussian(mean, cov, residual)

    @property
    def _obs_dim(self) -> int | None:
        """The number of observed components, if `emission_cov` tells it."""
        item = unwrap(self.emission_cov)
        known = self._functions["emission"].additive and item.values.ndim > item.time_varying
        return item.values.shape[-1] if known else None

    def _parameters(self) -> dict[str, Unwrapped]:
        return {name: unwrap(getattr(self, name)) for name in _PARAMETERS}

    def _batch_shapes(self) -> list[tuple[str, torch.Size]]:
        return [(name, shapes.batch_shape_of(name, p)) for name, p in self._parameters().items()]

    def _as_input(self) -> Input:
        """Stand for the whole model when a common dtype and device are chosen."""
        return Input(self.initial_mean, *self._insists)

    def _check_values(self) -> None:
        checks.check_parameters(self._parameters())

    def _entry(self, name: str, t: int) -> Any:
        """Return a covariance at step `t`."""
        item = unwrap(getattr(self, name))
        if not item.time_varying:
            return getattr(self, name)
        axis = time_axis(item)
        if not 0 <= t < item.values.shape[axis]:
            raise ValueError(
                f"{name} must have an entry for step {t}, got {item.values.shape[axis]} entries"
            )
        return wrap(item.values.select(axis, t), False, item.diagonal)


def time_axis(cov: Unwrapped) -> int:
    """Return the time axis of a time-varying covariance, counted from the end."""
    return max(-2 if cov.diagonal else -3, -cov.values.ndim)


def with_size(cov: Any, size: int) -> Any:
    """Give a bare number, which multiplies the identity, the size of what it is added to."""
    values, time_varying, _ = unwrap(cov)
    if values.ndim > time_varying:
        return cov
    return wrap(values.unsqueeze(-1).expand(*values.shape, size), time_varying, True)


def _complete_shapes(
    parameters: dict[str, Unwrapped], functions: dict[str, Function]
) -> dict[str, Unwrapped]:
    """Check the parameters' own axes, and give axes to the numbers whose size is known."""
    sizes: dict[str, tuple[int, str]] = {}
    for name, item in parameters.items():
        shapes._check_wrappers(name, item)
        function = functions.get(name.removesuffix("_cov"))
        additive = function is None or function.additive
        if not shapes._is_number(item):
            shapes._check_axes(name, item, sizes if additive else {})
        elif not additive:
            raise ValueError(
                f"{name} must be a matrix or a Diagonal of the size of noise, got a number"
            )
    n = sizes["n"][0] if "n" in sizes else 1
    completed = {
        name: shapes._expand_number(name, item, n) if shapes._is_number(item) else item
        for name, item in parameters.items()
    }
    if shapes._is_number(noise := parameters["emission_cov"]):
        completed["emission_cov"] = noise._replace(diagonal=True)
    return completed
