"""pykalman's unscented filters, on functions of one NumPy vector."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkf.compat.pykalman.base import Adapter, as_numpy, first_entries, singular, varying_error
from torchkf.nonlinear import NonlinearSSM, unscented_filter, unscented_smoother, unscented_step


class _Functions:
    """One function, or one for each step, as torchkf calls them: on many points at once."""

    def __init__(self, name: str, functions: Any, steps: int) -> None:
        self.functions = np.ravel(
            np.array(_sum if functions is None else functions, dtype=object)
        ).tolist()
        for function in self.functions:
            if not callable(function):
                raise TypeError(f"{name} must be callable, got {type(function).__name__}")
        if len(self.functions) > 1:
            first_entries(name, self.functions, steps)

    def at(self, t: int, *vectors: np.ndarray) -> np.ndarray:
        function = self.functions[t if len(self.functions) > 1 else 0]
        return np.asarray(function(*(vector.copy() for vector in vectors)), dtype=float).ravel()

    def additive(self, state: Tensor, t: int) -> Tensor:
        return self._map(t, state)

    def general(self, state: Tensor, t: int, noise: Tensor) -> Tensor:
        return self._map(t, state, noise)

    def _map(self, t: int, *points: Tensor) -> Tensor:
        rows = zip(*(part.numpy() for part in points), strict=True)
        return torch.from_numpy(np.stack([self.at(t, *row) for row in rows]))


def _sum(state: np.ndarray, noise: Any = 0) -> np.ndarray:
    return state + noise


class _Unscented(Adapter):
    _attributes = (
        "transition_covariance",
        "observation_covariance",
        "initial_state_mean",
        "initial_state_covariance",
    )
    _form: str

    def __init__(
        self,
        transition_functions: Any = None,
        observation_functions: Any = None,
        transition_covariance: Any = None,
        observation_covariance: Any = None,
        initial_state_mean: Any = None,
        initial_state_covariance: Any = None,
        n_dim_state: int | None = None,
        n_dim_obs: int | None = None,
        random_state: Any = None,
        *,
        partial_observations: bool = False,
    ) -> None:
        self.transition_functions = transition_functions
        self.observation_functions = observation_functions
        self.transition_covariance = transition_covariance
        self.observation_covariance = observation_covariance
        self.initial_state_mean = initial_state_mean
        self.initial_state_covariance = initial_state_covariance
        self.random_state = random_state
        self.partial_observations = partial_observations
        self._find_dimensions(n_dim_state, n_dim_obs)

    def filter(self, Z: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean `(T, n)` and covariance `(T, n, n)` of each state, given `Z` so far.

        `Z` is `(T, m)`, or `(T,)` for one sensor. Masked and NaN values are missing.
        """
        return self._run(unscented_filter, Z)

    def smooth(self, Z: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and covariance of each state, given all of `Z`."""
        return self._run(unscented_smoother, Z)

    def filter_update(
        self,
        filtered_state_mean: Any,
        filtered_state_covariance: Any,
        observation: Any = None,
        transition_function: Any = None,
        transition_covariance: Any = None,
        observation_function: Any = None,
        observation_covariance: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move an estimate one step on, and condition it on `observation` unless that is None.

        The other arguments replace the attributes for this step, and must where those vary in time.
        """
        overrides = {
            "transition_covariance": transition_covariance,
            "observation_covariance": observation_covariance,
        }
        arrays = self._step_arrays(filtered_state_mean, filtered_state_covariance, overrides)
        given = {
            "transition_functions": transition_function,
            "observation_functions": observation_function,
        }
        functions = []
        for name, function in given.items():
            label, value = (
                (name, getattr(self, name)) if function is None else (singular(name), function)
            )
            functions.append(_Functions(label, value, 0))
            if len(functions[-1].functions) > 1:
                raise varying_error(name)
        model = self._model(arrays, functions, 2)
        y = None if observation is None else self._observation(observation)
        y = None if y is None or y.isnan().all() else y
        state, _ = unscented_step(
            model, model.initial_distribution(), y, t=1, **self._options(arrays)
        )
        return self._step_result(state.mean, state.cov, y is not None)

    def sample(
        self, n_timesteps: int, initial_state: Any = None, random_state: Any = None
    ) -> tuple[np.ndarray, np.ma.MaskedArray]:
        """Simulate states `(T, n)` and observations `(T, m)`."""

        def noisy(functions: _Functions) -> Any:
            if self._form == "augmented":
                return lambda state, noise, t: functions.at(t, state, noise)
            return lambda state, noise, t: functions.at(t, state) + noise

        transition, observe = map(noisy, self._functions(n_timesteps))
        return self._simulate(n_timesteps, initial_state, random_state, transition, observe)

    @torch.inference_mode()
    def _run(self, job: Callable[..., Any], Z: Any) -> tuple[np.ndarray, np.ndarray]:
        y, arrays = self._observations("Z", Z), self._arrays()
        size = arrays["observation_covariance"].shape[-1]
        if self._form != "augmented" and y.shape[1] != size:
            raise ValueError(
                f"Z must have shape (T, {size}) to match observation_covariance or n_dim_obs, "
                f"got {tuple(y.shape)}"
            )
        result = job(
            self._model(arrays, self._functions(len(y)), len(y)), y, **self._options(arrays)
        )
        return as_numpy(result.mean, result.cov)

    def _functions(self, steps: int) -> list[_Functions]:
        names = ("transition_functions", "observation_functions")
        return [_Functions(name, getattr(self, name), steps) for name in names]

    def _model(
        self, arrays: Mapping[str, np.ndarray], functions: list[_Functions], steps: int
    ) -> NonlinearSSM:
        general = self._form == "augmented"
        transition, emission = (part.general if general else part.additive for part in functions)
        return NonlinearSSM(
            transition=transition, emission=emission, **self._tensors(arrays, steps)
        )

    def _options(self, arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """Choose pykalman's sigma points, √3 standard deviations from the mean."""
        spanned = ["initial_state_mean"]
        if self._form == "augmented":
            spanned += ["transition_covariance", "observation_covariance"]
        size = sum(arrays[name].shape[-1] for name in spanned)
        return {"form": self._form, "alpha": 1.0, "beta": 0.0, "kappa": 3.0 - size}

    def _mirror(self, cov: np.ndarray) -> np.ndarray:
        # pykalman's Cholesky factors read the upper triangle alone.
        return np.triu(cov) + np.triu(cov, 1).swapaxes(-1, -2)


class UnscentedKalmanFilter(_Unscented):
    """The unscented filter for functions `f(state, noise)`, with pykalman's interface.

    Args:
        transition_functions: Maps a state `(n,)` and a noise `(n,)` to the next state, or a list
            of `T - 1` such functions. By default it adds them.
        observation_functions: Maps a state and a noise `(m,)` to an observation, or a list of `T`.
        transition_covariance: `(n, n)` or `(T - 1, n, n)`. Covariances default to the identity.
        observation_covariance: `(m, m)` or `(T, m, m)`.
        initial_state_mean: The mean of the state at the first observation, `(n,)`.
        initial_state_covariance: Its covariance, `(n, n)`.
        n_dim_state: n, if no other argument shows it.
        n_dim_obs: m, if no other argument shows it.
        random_state: A seed or a NumPy `RandomState` for `sample`.
        partial_observations: Use what is left of a partly masked row, instead of dropping it.

    Example:
        >>> ukf = UnscentedKalmanFilter(lambda state, noise: state + np.sin(noise))
        >>> ukf.smooth([0.0, 1.0, 2.0])[0].shape
        (3, 1)
    """

    _form = "augmented"


class AdditiveUnscentedKalmanFilter(_Unscented):
    """The unscented filter for functions `f(state)`, to whose values the noise is added.

    The arguments are otherwise those of `UnscentedKalmanFilter`.
    """

    _form = "additive"
