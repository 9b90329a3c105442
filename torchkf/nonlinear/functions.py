"""The user's functions: what they take, how they are called, and what they must return."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

Residual: TypeAlias = Callable[[Tensor, Tensor], Tensor]

_EXTRAS = ("t", "control", "noise")
BATCH_HINT = (
    "it must treat all axes but the last as batch axes: "
    "write state[..., 0], state @ matrix.mT and state.sum(-1)"
)


class Function:
    """A transition or an emission, called with the arguments that its signature names."""

    def __init__(self, name: str, function: Any) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a function or a module, got {type(function).__name__}")
        self.name, self.function = name, function
        self.extras = _extras(name, function)
        self.tried_shapes: set[torch.Size] = set()

    @property
    def additive(self) -> bool:
        """Whether the noise is added to the function's value, instead of passed to it."""
        return "noise" not in self.extras

    @property
    def controlled(self) -> bool:
        """Whether the function takes a control."""
        return "control" in self.extras

    def weight(self) -> Tensor | None:
        """Return a parameter of a module, which stands for its dtype and device."""
        if not isinstance(self.function, torch.nn.Module):
            return None
        return next((p for p in self.function.parameters() if p.is_floating_point()), None)

    def __call__(
        self,
        state: Tensor,
        t: int,
        control: Tensor | None,
        noise: Tensor | None,
        size: int | None,
    ) -> Tensor:
        """Evaluate at `state`, `(..., n)`, and check that the value is `(..., size)`."""
        weight = self.weight()
        dtype = state.dtype if weight is None else weight.dtype
        leading = state.shape[:-1]
        extras: dict[str, Any] = {"t": t} if "t" in self.extras else {}
        for name, extra in (("control", control), ("noise", noise)):
            if name in self.extras and extra is not None:
                extras[name] = extra.to(dtype).expand(*leading, extra.shape[-1])
        # A copy, since dynamics are often written to change their argument in place.
        value = self.function(state.to(dtype, copy=True), **extras)
        if not isinstance(value, Tensor):
            raise TypeError(f"{self.name} must return a tensor, got {type(value).__name__}")
        if value.shape == leading and size in (1, None):
            value = value.unsqueeze(-1)
        if value.shape[:-1] != leading or size not in (value.shape[-1], None):
            expected = ", ".join(map(str, (*leading, size or "m")))
            raise ValueError(
                f"{self.name} must return shape ({expected}) for a state of shape "
                f"{tuple(state.shape)}, got {tuple(value.shape)}"
                + ("" if value.shape[:-1] == leading else f"; {BATCH_HINT}")
            )
        return value.to(state.dtype)


def _extras(name: str, function: Any) -> tuple[str, ...]:
    target = function.forward if isinstance(function, torch.nn.Module) else function
    try:
        parameters = list(inspect.signature(target).parameters.values())
    except ValueError:  # built in, like torch.sin
        return ()
    if not parameters:
        raise TypeError(f"{name} must take the state as its first argument, got no arguments")
    for parameter in parameters[1:]:
        variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if parameter.name not in _EXTRAS and parameter.default is parameter.empty and not variadic:
            raise TypeError(
                f"the arguments of {name} after the state must be named t, control or noise, "
                f"got {parameter.name!r}"
            )
    return tuple(parameter.name for parameter in parameters[1:] if parameter.name in _EXTRAS)


def difference(residual: Residual | None, value: Tensor, reference: Tensor) -> Tensor:
    """Return `value - reference` by the user's rule. It is NaN where `value` is missing."""
    if residual is None:
        return value - reference
    # The user's function never sees NaN, which would leak into its gradient.
    missing = value.isnan()
    value = torch.where(missing, reference, value)
    result = residual(value, reference.expand_as(value))
    if result.shape != value.shape:
        raise ValueError(
            f"a residual function must return the shape of its arguments, {tuple(value.shape)}, "
            f"got {tuple(result.shape)}"
        )
    return torch.where(missing, math.nan, result)


class AngleResidual:
    """A residual function that takes the short way round the circle.

    Args:
        components: The indices of the components that are angles. All of them by default.
        period: A full turn: 2π for radians, 360 for degrees.

    Example:
        >>> AngleResidual([0], period=360)(torch.tensor([1.0, 1.0]), torch.tensor([359.0, 359.0]))
        tensor([   2., -358.])
    """

    def __init__(
        self, components: Sequence[int] | None = None, *, period: float = 2 * math.pi
    ) -> None:
        if not 0 < period < math.inf:
            raise ValueError(f"period must be positive and finite, got {period}")
        self.components = None if components is None else tuple(components)
        self.period = period

    def __call__(self, value: Tensor, reference: Tensor) -> Tensor:
        """Return `value - reference`, with each angle within half a turn of zero."""
        gap = value - reference
        # Unlike a remainder, this leaves a small difference exactly as it is.
        wrapped = gap - self.period * (gap / self.period).round()
        if self.components is None:
            return wrapped
        size = gap.shape[-1]
        if not all(-size <= index < size for index in self.components):
            raise ValueError(f"components must be indices below {size}, got {self.components}")
        angles = {index % size for index in self.components}
        return torch.stack([(wrapped if i in angles else gap)[..., i] for i in range(size)], -1)
