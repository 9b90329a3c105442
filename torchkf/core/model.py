"""The linear Gaussian state-space model."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchkf.core import algebra, checks, linalg
from torchkf.core.convert import Input, broadcast_batch, cast, common_type, read_input
from torchkf.core.gaussian import Gaussian
from torchkf.core.parameters import Unwrapped, as_matrix, map_values, unwrap, wrap
from torchkf.core.shapes import AXES, batch_shape_of, complete_shapes, own_axes

_OPTIONAL = ("transition_offset", "emission_offset", "control_matrix")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class LinearGaussianSSM:
    """A linear Gaussian state-space model, as plain data.

    ```text
    z[0]   ~ N(initial_mean, initial_cov)
    z[t+1] = transition_matrix z[t] + control_matrix u[t] + transition_offset + N(0, transition_cov)
    y[t]   = emission_matrix z[t] + emission_offset + N(0, emission_cov)
    ```

    Leading axes of a parameter are batch axes. Any but the two initial parameters may be
    `TimeVarying`, and any covariance `Diagonal`. A bare number in place of a matrix or covariance
    multiplies the identity. Tensors are kept, not copied, so gradients reach them.

    Args:
        initial_mean: Mean of the state at the first observation, `(..., n)`.
        initial_cov: Its covariance, `(..., n, n)`.
        transition_matrix: `(..., n, n)`.
        transition_cov: `(..., n, n)`.
        emission_matrix: `(..., m, n)`.
        emission_cov: `(..., m, m)`.
        transition_offset: `(..., n)`, optional.
        emission_offset: `(..., m)`, optional.
        control_matrix: `(..., n, k)`, optional.

    Example:
        >>> model = LinearGaussianSSM(
        ...     initial_mean=[0.0, 0.0], initial_cov=1.0,
        ...     transition_matrix=[[1.0, 1.0], [0.0, 1.0]], transition_cov=0.1,
        ...     emission_matrix=[[1.0, 0.0]], emission_cov=0.5,
        ... )
        >>> model.state_dim, model.obs_dim
        (2, 1)
    """

    initial_mean: Any
    initial_cov: Any
    transition_matrix: Any
    transition_cov: Any
    emission_matrix: Any
    emission_cov: Any
    transition_offset: Any = None
    emission_offset: Any = None
    control_matrix: Any = None

    # A model of lists and numbers alone is held in float64, and takes the dtype and device of y.
    _typed = True
    _placed = True

    def __post_init__(self) -> None:
        given = {
            name: unwrap(getattr(self, name))
            for name in AXES
            if name not in _OPTIONAL or getattr(self, name) is not None
        }
        inputs = {name: read_input(name, item.values) for name, item in given.items()}
        dtype, device = common_type(inputs)
        object.__setattr__(self, "_typed", dtype is not None)
        object.__setattr__(self, "_placed", device is not None)
        dtype, device = dtype or torch.float64, device or torch.empty(0).device
        parameters = complete_shapes(
            {
                name: Unwrapped(cast(inputs[name].tensor, dtype, device), *item[1:])
                for name, item in given.items()
            }
        )
        broadcast_batch([(name, batch_shape_of(name, item)) for name, item in parameters.items()])
        for name, item in parameters.items():
            object.__setattr__(self, name, wrap(*item))

    @property
    def state_dim(self) -> int:
        """The number of state components, n."""
        return self.initial_mean.shape[-1]

    @property
    def obs_dim(self) -> int:
        """The number of observed components, m."""
        return unwrap(self.emission_matrix).values.shape[-2]

    @property
    def batch_shape(self) -> torch.Size:
        """The broadcast leading axes of the parameters."""
        return broadcast_batch(self._batch_shapes())

    def replace(self, **parameters: Any) -> LinearGaussianSSM:
        """Return a copy with some parameters changed."""
        unknown = sorted(name for name in parameters if name not in AXES)
        if unknown:
            raise TypeError(f"a parameter must be one of {', '.join(AXES)}, got {unknown[0]}")
        model = LinearGaussianSSM(**{**{name: getattr(self, name) for name in AXES}, **parameters})
        if self._typed:
            return model
        # The float64 in which numbers were held says nothing about the dtype that is wanted.
        inputs = {
            name: read_input(name, unwrap(value).values)
            for name, value in parameters.items()
            if value is not None
        }
        dtype, device = common_type(inputs)
        if dtype is not None:
            return model.to(dtype)
        object.__setattr__(model, "_typed", False)
        object.__setattr__(model, "_placed", self._placed or device is not None)
        return model

    def to(self, *args: Any, **kwargs: Any) -> LinearGaussianSSM:
        """Move or cast every parameter, with the arguments of `Tensor.to`."""
        model = LinearGaussianSSM(
            **{
                name: wrap(item.values.to(*args, **kwargs), *item[1:])
                for name, item in self._parameters().items()
            }
        )
        if not self._typed and torch.empty(0).bool().to(*args, **kwargs).dtype == torch.bool:
            object.__setattr__(model, "_typed", False)
        return model

    def advance_prior(self, control: Any = None) -> LinearGaussianSSM:
        """Move the prior one step forward, if it is stated one step before the first observation.

        Time-varying transition parameters spend their first entry on this step, and lose it.

        Args:
            control: The control of that step, `(..., k)`, if the model has a `control_matrix`.
        """
        prior = algebra.predict(
            algebra.Moments(self.initial_mean, as_matrix(self.initial_cov)),
            self._transition(0, control),
        )
        changes = {"initial_mean": prior.mean, "initial_cov": prior.cov}
        for name, item in self._parameters().items():
            if item.time_varying and not name.startswith("emission"):
                axis = -len(own_axes(name, item)) - 1
                rest = item.values.narrow(axis, 1, item.values.shape[axis] - 1)
                changes[name] = wrap(rest, *item[1:])
        model = self.replace(**changes)
        object.__setattr__(model, "_typed", self._typed)
        object.__setattr__(model, "_placed", self._placed)
        return model

    def initial_distribution(self) -> Gaussian:
        """Return the distribution of `z[0]`."""
        return Gaussian._unchecked(self.initial_mean, self.initial_cov)

    def transition_distribution(self, state: Tensor, t: int = 0, control: Any = None) -> Gaussian:
        """Return the distribution of `z[t + 1]` given `z[t] = state`, `(..., n)`."""
        return _given(state, *self._transition(t, control))

    def emission_distribution(self, state: Tensor, t: int = 0, control: Any = None) -> Gaussian:
        """Return the distribution of `y[t]` given `z[t] = state`. No control acts on it."""
        names = ("emission_matrix", "emission_offset", "emission_cov")
        return _given(state, *(self._entry(name, t) for name in names))

    def _parameters(self) -> dict[str, Unwrapped]:
        """Return the parameters that are present."""
        return {name: unwrap(value) for name in AXES if (value := getattr(self, name)) is not None}

    def _batch_shapes(self) -> list[tuple[str, torch.Size]]:
        return [(name, batch_shape_of(name, item)) for name, item in self._parameters().items()]

    def _as_input(self) -> Input:
        """Stand for the whole model when a common dtype and device are chosen."""
        mean = self.initial_mean
        return Input(
            mean, mean.dtype if self._typed else None, mean.device if self._placed else None
        )

    def _check_values(self) -> None:
        """Check the values now, since tensors may have changed in place since construction."""
        checks.check_parameters(self._parameters())

    def _entry(self, name: str, t: int) -> Any:
        """Return a parameter at step `t`: a tensor, a `Diagonal`, or None if it is absent."""
        item = unwrap(getattr(self, name))
        if not item.time_varying:
            return getattr(self, name)
        axis = -len(own_axes(name, item)) - 1
        if not 0 <= t < item.values.shape[axis]:
            raise ValueError(
                f"{name} must have an entry for step {t}, got {item.values.shape[axis]} entries"
            )
        return wrap(item.values.select(axis, t), False, item.diagonal)

    def _transition(self, t: int, control: Any = None) -> algebra.Transition:
        """Return the transition from step `t`, with the control folded into its offset."""
        offset = self._entry("transition_offset", t)
        if offset is None:
            offset = self.initial_mean.new_zeros(self.state_dim)
        self._check_controlled("control", control)
        if control is not None:
            matrix = self._entry("control_matrix", t)
            control = torch.atleast_1d(read_input("control", control).tensor).to(matrix)
            if control.shape[-1] != matrix.shape[-1]:
                raise ValueError(
                    f"control must have shape (..., {matrix.shape[-1]}), got {tuple(control.shape)}"
                )
            checks.check_finite("control", control)
            offset = offset + linalg.matvec(matrix, control)
        return algebra.Transition(
            self._entry("transition_matrix", t), offset, self._entry("transition_cov", t)
        )

    def _check_controlled(self, name: str, controls: Any) -> None:
        if controls is None and self.control_matrix is not None:
            raise ValueError(
                f"{name} must be given, since the model has a control_matrix; got None"
            )
        if controls is not None and self.control_matrix is None:
            raise ValueError(f"{name} must be None, since the model has no control_matrix")


def _given(state: Tensor, matrix: Tensor, offset: Tensor | None, cov: Any) -> Gaussian:
    if state.shape[-1:] != matrix.shape[-1:]:
        raise ValueError(
            f"state must have shape (..., {matrix.shape[-1]}), got {tuple(state.shape)}"
        )
    mean = torch.einsum("...ij,...j->...i", matrix.to(state), state)
    if offset is not None:
        mean = mean + offset.to(state)
    return Gaussian._unchecked(mean, map_values(lambda values: values.to(state), cov))


def _flatten(model: LinearGaussianSSM) -> tuple[list[Any], Any]:
    names = tuple(name for name in AXES if getattr(model, name) is not None)
    return [getattr(model, name) for name in names], (names, model._typed, model._placed)


def _unflatten(leaves: Any, context: Any) -> LinearGaussianSSM:
    # Transforms put gradients and axis numbers in the leaves, so nothing is checked.
    names, typed, placed = context
    model = object.__new__(LinearGaussianSSM)
    for name, value in (*zip(names, leaves, strict=True), ("_typed", typed), ("_placed", placed)):
        object.__setattr__(model, name, value)
    return model


pytree.register_pytree_node(
    LinearGaussianSSM, _flatten, _unflatten, serialized_type_name="torchkf.LinearGaussianSSM"
)
