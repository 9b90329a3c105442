"""A model and its data in the one layout that every nonlinear filter reads."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchkf.core import checks
from torchkf.core import problem as linear
from torchkf.core.convert import Input, broadcast_batch, cast, read_input, to_common_type
from torchkf.core.gaussian import Gaussian
from torchkf.core.model import LinearGaussianSSM
from torchkf.core.observations import read_data, transition_entries
from torchkf.core.parameters import Covariance, map_values, unwrap, wrap
from torchkf.nonlinear.functions import BATCH_HINT, Function, Residual, difference
from torchkf.nonlinear.model import NonlinearSSM, time_axis, with_size

Model: TypeAlias = NonlinearSSM | LinearGaussianSSM


@dataclasses.dataclass(frozen=True)
class Stage:
    """The transition or the emission, over one flat batch axis of length B."""

    function: Function
    size: int
    residual: Residual | None
    cov: Covariance  # (B or 1, steps or 1, ...)
    controls: tuple[Tensor, ...] | None  # (..., k) for each step
    steps: range
    batch_shape: torch.Size

    @property
    def noise_dim(self) -> int:
        """The size of the noise that the function takes, or 0 if the noise is additive."""
        return 0 if self.function.additive else unwrap(self.cov).values.shape[-1]

    def __call__(self, states: Tensor, t: int, noise: Tensor | None = None) -> Tensor:
        """Map `(K, B, n)` to `(K, B, size)`."""
        leading = (states.shape[0], *self.batch_shape)
        value = self.function(
            states.reshape(*leading, states.shape[-1]),
            t,
            self.control(t),
            None if noise is None else noise.reshape(*leading, noise.shape[-1]),
            self.size,
        )
        return value.reshape(*states.shape[:-1], self.size)

    def control(self, t: int) -> Tensor | None:
        """Return the control of step `t`."""
        return None if self.controls is None else self.controls[t - self.steps.start]

    def difference(self, value: Tensor, reference: Tensor) -> Tensor:
        """Subtract two values of the function, `(..., B, size)`."""
        if self.residual is None:
            return value - reference
        shape = torch.broadcast_shapes(value.shape, reference.shape)
        full = (*shape[:-2], *self.batch_shape, self.size)
        value, reference = (part.expand(shape).reshape(full) for part in (value, reference))
        return difference(self.residual, value, reference).reshape(shape)

    def noises(self, convert: Callable[[Covariance], Any] = lambda cov: cov) -> dict[int, Any]:
        """Convert the covariances of all steps at once, and return them by step."""
        if not self.steps:
            return {}
        entries = linear.entries(convert(self.cov), len(self.steps))
        return dict(zip(self.steps, entries, strict=True))


class Problem(NamedTuple):
    """Checked tensors of one dtype, with one batch axis."""

    y: dict[int, Tensor]  # (B, m) for each step, NaN where missing
    prior: Gaussian  # (B, n)
    transition: Stage
    emission: Stage

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes that the caller gave."""
        return self.emission.batch_shape


def as_nonlinear(model: Model) -> NonlinearSSM:
    """Describe a linear model by functions."""
    if isinstance(model, NonlinearSSM):
        return model
    if not isinstance(model, LinearGaussianSSM):
        raise TypeError(
            f"model must be a NonlinearSSM or a LinearGaussianSSM, got {type(model).__name__}"
        )

    def free(state: Tensor, t: int) -> Tensor:
        return model.transition_distribution(state, t).mean

    def controlled(state: Tensor, t: int, control: Tensor) -> Tensor:
        return model.transition_distribution(state, t, control).mean

    described = NonlinearSSM(
        initial_mean=model.initial_mean.expand(*model.batch_shape, model.state_dim),
        initial_cov=model.initial_cov,
        transition=free if model.control_matrix is None else controlled,
        transition_cov=model.transition_cov,
        emission=lambda state, t: model.emission_distribution(state, t).mean,
        emission_cov=model.emission_cov,
    )
    object.__setattr__(described, "_insists", model._as_input()[1:])
    return described


def prepare(model: Model, y: Any, mask: Any, controls: Any) -> Problem:
    """Check the arguments of a filter or smoother."""
    if isinstance(model, LinearGaussianSSM):
        linear.prepare(model, y, mask, controls)  # for its checks
    model = as_nonlinear(model)
    controlled = [name for name, function in model._functions.items() if function.controlled]
    _check_controlled("controls", controls, " and ".join(controlled))
    size = model._obs_dim or _last_size("y", y, 2)
    y, controls = read_data(model._as_input(), size, y, mask, controls)
    count = y.shape[-2]

    by_stage: dict[str, Tensor] = {}
    if controls is not None:
        controls = controls.unsqueeze(-1) if controls.ndim == 1 else controls
        if controls.ndim == 0:
            raise ValueError("controls must have shape (..., T, k), got a number")
        checks.check_finite("controls", controls)
        by_stage = {name: _entries("controls", name, controls, -2, count) for name in controlled}
    covs = {}
    for name in model._functions:
        item = unwrap(cov := getattr(model, f"{name}_cov"))
        if item.time_varying:
            values = _entries(f"{name}_cov", name, item.values, time_axis(item), count)
            cov = wrap(values, *item[1:])
        covs[name] = cov
    return _assemble(model, model.initial_distribution(), y, covs, by_stage, range(count - 1), 0)


def prepare_step(
    model: Model,
    state: Gaussian | None,
    y: Any,
    mask: Any,
    t: int | None,
    control: Any,
    emission_control: Any,
) -> Problem:
    """Check the arguments of a streaming step, which ends at step `t`."""
    if isinstance(model, LinearGaussianSSM):
        model._check_values()
        timed = any(item.time_varying for item in model._parameters().values())
    else:
        timed = any("t" in function.extras for function in as_nonlinear(model)._functions.values())
    model = as_nonlinear(model)
    timed = timed or any(item.time_varying for item in model._parameters().values())
    t = _checked_step(t, state is None, timed)
    if state is not None and not isinstance(state, Gaussian):
        raise TypeError(f"state must be a Gaussian or None, got {type(state).__name__}")
    if state is not None and state.mean.shape[-1] != model.state_dim:
        raise ValueError(
            f"state must have {model.state_dim} components, got {state.mean.shape[-1]}"
        )

    inputs = {"the model": model._as_input()}
    given = {"state": state and state.mean, "y": y}
    arguments = {"emission": ("emission_control", emission_control)}
    if state is not None:
        arguments["transition"] = ("control", control)
    for stage, (name, value) in arguments.items():
        _check_controlled(name, value, stage if model._functions[stage].controlled else "", stage)
        given[name] = value
    inputs |= {name: read_input(name, value) for name, value in given.items() if value is not None}
    tensors = {name: torch.atleast_1d(value) for name, value in to_common_type(inputs).items()}
    controls = {}
    for stage, (name, value) in arguments.items():
        if value is not None:
            checks.check_finite(name, tensors[name])
            controls[stage] = tensors[name].unsqueeze(-2)

    like = tensors["the model"]
    y = tensors["y"] if y is not None else like.new_full((model._obs_dim or 1,), math.nan)
    if model._obs_dim not in (None, y.shape[-1]):
        raise ValueError(f"y must have shape (..., {model._obs_dim}), got {tuple(y.shape)}")
    if mask is not None:
        flags, _, device = read_input("mask", mask)
        mask = flags.unsqueeze(-2 if flags.ndim == y.ndim else -1).to(device or y.device)
    y, _ = read_data(Input(like, y.dtype, y.device), y.shape[-1], y.unsqueeze(-2), mask, None)

    covs = {
        "transition": model._entry("transition_cov", t - 1) if state else model.initial_cov,
        "emission": model._entry("emission_cov", t),
    }
    prior, transitions = (state, range(t - 1, t)) if state else (None, range(0))
    problem = _assemble(
        model, prior or model.initial_distribution(), y, covs, controls, transitions, t, False
    )
    return problem if "y" in tensors else problem._replace(y={})


def _assemble(
    model: NonlinearSSM,
    prior: Gaussian,
    y: Tensor,
    covs: dict[str, Any],
    controls: dict[str, Tensor],
    transitions: range,
    first: int,
    probe: bool = True,
) -> Problem:
    model._check_values()
    shapes = [("y", y.shape[:-2]), *model._batch_shapes()]
    shapes += [("state", prior.mean.shape[:-1]), ("state", prior.variance.shape[:-1])]
    batch_shape = broadcast_batch(shapes + [("controls", u.shape[:-2]) for u in controls.values()])
    batch, n = math.prod(batch_shape), model.state_dim

    def flat(values: Tensor, rank: int) -> Tensor:
        values = cast(values, y.dtype, y.device)
        return linear._flatten(values, values.shape[:-rank], values.shape[-rank:], batch_shape)

    def spread(values: Tensor, rank: int) -> Tensor:
        return flat(values, rank).expand(batch, *values.shape[-rank:])

    def stage(name: str, size: int, residual: Residual | None, steps: range) -> Stage:
        cov = with_size(covs[name], size)
        values, time_varying, diagonal = unwrap(cov)
        rank = 2 if diagonal else 3
        values = flat(values if time_varying else values.unsqueeze(-rank), rank)
        by_step = controls[name].unbind(-2) if name in controls else None
        cov = wrap(values, False, diagonal)
        return Stage(model._functions[name], size, residual, cov, by_step, steps, batch_shape)

    if prior._cov is None:
        prior = Gaussian._unchecked(spread(prior.mean, 1), None, spread(prior.factor, 2))
    else:
        rank = 2 - unwrap(prior._cov).diagonal
        cov = map_values(lambda values: spread(values, rank), prior._cov)
        prior = Gaussian._unchecked(spread(prior.mean, 1), cov)
    steps = range(first, first + y.shape[-2])
    problem = Problem(
        dict(zip(steps, spread(y, 2).unbind(1), strict=True)),
        prior,
        stage("transition", n, model.state_residual, transitions),
        stage("emission", y.shape[-1], model.emission_residual, steps),
    )
    if probe:
        for part in (problem.transition, problem.emission):
            _check_batched(part, prior.mean)
    return problem


@torch.no_grad()
def _check_batched(stage: Stage, mean: Tensor) -> None:
    """Try a function on a number of states that no other size coincides with."""
    if not stage.steps:
        return
    taken = {1, mean.shape[-1], stage.size, stage.noise_dim, *stage.batch_shape}
    count = min(set(range(2, len(taken) + 3)) - taken)
    noise = mean.new_zeros(count, len(mean), stage.noise_dim) if stage.noise_dim else None
    try:
        stage(mean.expand(count, -1, -1), stage.steps.start, noise)
    except (RuntimeError, IndexError) as error:
        shape = (count, *stage.batch_shape, mean.shape[-1])
        error.add_note(
            f"{stage.function.name} failed on {mean.dtype} states of shape {shape}; {BATCH_HINT}"
        )
        raise


def _last_size(name: str, value: Any, rank: int) -> int:
    shape = read_input(name, value).tensor.shape
    return shape[-1] if len(shape) >= rank else 1


def _entries(name: str, stage: str, values: Tensor, axis: int, count: int) -> Tensor:
    if stage == "transition":
        return transition_entries(name, values, axis, count)
    if values.shape[axis] != count:
        raise ValueError(
            f"{name} must have {count} entries in time, one for each step of y, "
            f"got {values.shape[axis]}"
        )
    return values


def _check_controlled(name: str, value: Any, takers: str, subject: str = "the model") -> None:
    if value is None and takers:
        raise ValueError(f"{name} must be given, since a control acts on {takers}; got None")
    if value is not None and not takers:
        raise ValueError(f"{name} must be None, since {subject} takes no control")


def _checked_step(t: int | None, first: bool, timed: bool) -> int:
    if t is None and timed and not first:
        raise ValueError("t must be given, since the model depends on time; got None")
    if t is None:
        return 0 if first else 1
    if t < (0 if first else 1):
        least = "0" if first else "1, since the state is that of step t - 1"
        raise ValueError(f"t must be at least {least}, got {t}")
    return int(t)
