"""pykalman's linear filter."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchkf.compat.pykalman.base import NAMES, Adapter, as_numpy, by_step
from torchkf.compat.pykalman.singular import without_certain_directions
from torchkf.core.checks import NumericalError
from torchkf.core.model import LinearGaussianSSM
from torchkf.core.parameters import TimeVarying
from torchkf.linear.em import fit_em_in_stages
from torchkf.linear.inference import kalman_filter, kalman_smoother, log_likelihood
from torchkf.linear.maximization import maximize

_DEFAULT_EM_VARS = (
    "transition_covariance",
    "observation_covariance",
    "initial_state_mean",
    "initial_state_covariance",
)


class KalmanFilter(Adapter):
    """A linear Gaussian model with pykalman's interface, on NumPy arrays in float64.

    Each argument is kept as an attribute, and may be changed between calls. A leading axis makes a
    transition or observation parameter vary in time. Matrices and covariances default to the
    identity, and offsets and the initial mean to zero.

    Args:
        transition_matrices: `(n, n)` or `(T - 1, n, n)`.
        observation_matrices: `(m, n)` or `(T, m, n)`.
        transition_covariance: `(n, n)` or `(T - 1, n, n)`.
        observation_covariance: `(m, m)` or `(T, m, m)`.
        transition_offsets: `(n,)` or `(T - 1, n)`.
        observation_offsets: `(m,)` or `(T, m)`.
        initial_state_mean: The mean of the state at the first observation, `(n,)`.
        initial_state_covariance: Its covariance, `(n, n)`.
        random_state: A seed or a NumPy `RandomState` for `sample`.
        em_vars: The attributes that `em` learns, or `"all"`. By default, both noises and the
            initial state's mean and covariance.
        n_dim_state: n, if no other argument shows it.
        n_dim_obs: m, if no other argument shows it.
        partial_observations: Use what is left of a partly masked row, instead of dropping it.

    Example:
        >>> means, covariances = KalmanFilter().filter([2, 6])
        >>> means.ravel().round(3), covariances.ravel().round(3)
        (array([1., 4.]), array([0.5, 0.6]))
    """

    _attributes = tuple(NAMES)

    def __init__(
        self,
        transition_matrices: Any = None,
        observation_matrices: Any = None,
        transition_covariance: Any = None,
        observation_covariance: Any = None,
        transition_offsets: Any = None,
        observation_offsets: Any = None,
        initial_state_mean: Any = None,
        initial_state_covariance: Any = None,
        random_state: Any = None,
        em_vars: Any = None,
        n_dim_state: int | None = None,
        n_dim_obs: int | None = None,
        *,
        partial_observations: bool = False,
    ) -> None:
        self.transition_matrices = transition_matrices
        self.observation_matrices = observation_matrices
        self.transition_covariance = transition_covariance
        self.observation_covariance = observation_covariance
        self.transition_offsets = transition_offsets
        self.observation_offsets = observation_offsets
        self.initial_state_mean = initial_state_mean
        self.initial_state_covariance = initial_state_covariance
        self.random_state = random_state
        self.em_vars = em_vars
        self.partial_observations = partial_observations
        self._find_dimensions(n_dim_state, n_dim_obs)

    def filter(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean `(T, n)` and covariance `(T, n, n)` of each state, given `X` so far.

        `X` is `(T, m)`, or `(T,)` for one sensor. Masked and NaN values are missing.
        """
        result = self._estimate(kalman_filter, *self._problem(X))
        return as_numpy(result.mean, result.cov)

    def smooth(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and covariance of each state, given all of `X`."""
        result = self._estimate(kalman_smoother, *self._problem(X))
        return as_numpy(result.mean, result.cov)

    def loglikelihood(self, X: Any) -> np.float64:
        """Return the log-density of the observed part of `X`."""
        model, y = self._problem(X)
        return np.float64(log_likelihood(model, y, form=self._form(model, y)).item())

    def filter_update(
        self,
        filtered_state_mean: Any,
        filtered_state_covariance: Any,
        observation: Any = None,
        transition_matrix: Any = None,
        transition_offset: Any = None,
        transition_covariance: Any = None,
        observation_matrix: Any = None,
        observation_offset: Any = None,
        observation_covariance: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move an estimate one step on, and condition it on `observation` unless that is None.

        The other arguments replace the attributes for this step, and must where those vary in time.
        """
        overrides = {
            "transition_matrices": transition_matrix,
            "transition_offsets": transition_offset,
            "transition_covariance": transition_covariance,
            "observation_matrices": observation_matrix,
            "observation_offsets": observation_offset,
            "observation_covariance": observation_covariance,
        }
        arrays = self._step_arrays(filtered_state_mean, filtered_state_covariance, overrides)
        model = self._model(arrays, 2)
        # The estimate is the prior of a sequence whose first step is not observed.
        y = model.initial_mean.new_full((2, model.obs_dim), math.nan)
        if observation is not None:
            row = self._observation(observation)
            if row.shape != y[1].shape and not row.isnan().all():
                raise ValueError(
                    f"observation must have {model.obs_dim} components, got {len(row)}"
                )
            y[1] = row if row.shape == y[1].shape else math.nan
        result = self._estimate(kalman_filter, model, y)
        return self._step_result(result.mean[1], result.cov[1], not y.isnan().all())

    def sample(
        self, n_timesteps: int, initial_state: Any = None, random_state: Any = None
    ) -> tuple[np.ndarray, np.ma.MaskedArray]:
        """Simulate states `(T, n)` and observations `(T, m)`."""

        def affine(part: str) -> Any:
            matrices, offsets = (
                by_step(name, self._read(name), rank, n_timesteps)
                for name, rank in ((f"{part}_matrices", 2), (f"{part}_offsets", 1))
            )
            return lambda state, noise, t: matrices[t] @ state + offsets[t] + noise

        functions = affine("transition"), affine("observation")
        return self._simulate(n_timesteps, initial_state, random_state, *functions)

    def em(self, X: Any, y: Any = None, n_iter: int = 10, em_vars: Any = None) -> Self:
        """Learn attributes by `n_iter` rounds of expectation-maximisation, and return `self`.

        Args:
            X: The observations.
            y: Ignored. It is there for scikit-learn's `fit(X, y)` convention.
            n_iter: The number of iterations.
            em_vars: Replaces the attribute `em_vars` for this call.
        """
        observations, arrays = self._observations("X", X), self._arrays()
        learned = _learned(self.em_vars if em_vars is None else em_vars)
        model = self._model(arrays, len(observations))
        if learned and n_iter > 0:
            # The offsets come last, so that each iterate is the one that pykalman finds.
            offsets = [NAMES[name] for name in learned if name.endswith("offsets")]
            stages = [[NAMES[name] for name in learned if NAMES[name] not in offsets], offsets]
            varying = [n for n in learned if isinstance(getattr(model, NAMES[n]), TimeVarying)]
            if varying:
                message = f"{' and '.join(varying)} will no longer vary in time after em"
                warnings.warn(message, stacklevel=2)
                model, n_iter = self._make_constant(model, observations, stages), n_iter - 1
            model = self._fit(model, observations, stages, n_iter)
            arrays |= {name: getattr(model, NAMES[name]).numpy().copy() for name in learned}
        for name, array in arrays.items():
            setattr(self, name, array)
        return self

    def _form(self, model: LinearGaussianSSM, y: Tensor) -> str:
        """Return the form in which to solve this problem."""
        return "standard"

    def _estimate(self, job: Callable[..., Any], model: LinearGaussianSSM, y: Tensor) -> Any:
        try:
            return job(model, y, form=self._form(model, y))
        except NumericalError:
            model, y = without_certain_directions(model, y)
        result = job(model, y, form=self._form(model, y))
        warnings.warn(
            "the model predicts part of an observation with no variance, so that part was ignored",
            RuntimeWarning,
            stacklevel=3,
        )
        return result

    def _fit(
        self, model: LinearGaussianSSM, y: Tensor, stages: list[list[str]], iterations: int
    ) -> LinearGaussianSSM:
        return fit_em_in_stages(model, y, stages, iterations, self._form(model, y)).model

    def _make_constant(
        self, model: LinearGaussianSSM, y: Tensor, stages: list[list[str]]
    ) -> LinearGaussianSSM:
        """Run the first iteration, whose E-step still sees the learned parameters vary in time."""
        smoothed = kalman_smoother(model, y, form=self._form(model, y))
        present = y.new_ones(len(y), dtype=torch.bool)
        for stage in stages:
            values = {name: getattr(model, name) for name in stage}
            model = model.replace(
                **{n: v.values.mean(0) for n, v in values.items() if isinstance(v, TimeVarying)}
            )
            model = model.replace(**maximize(model, smoothed, y, None, present, [stage], ()))
        return model

    def _model(self, arrays: Mapping[str, np.ndarray], steps: int) -> LinearGaussianSSM:
        return LinearGaussianSSM(**self._tensors(arrays, steps))

    def _problem(self, X: Any) -> tuple[LinearGaussianSSM, Tensor]:
        y = self._observations("X", X)
        model = self._model(self._arrays(), len(y))
        if y.shape[1] != model.obs_dim:
            raise ValueError(f"X must have shape (T, {model.obs_dim}), got {tuple(y.shape)}")
        return model, y


def _learned(em_vars: str | Iterable[str] | None) -> list[str]:
    if isinstance(em_vars, str):
        em_vars = NAMES if em_vars == "all" else [em_vars]
    names = list(_DEFAULT_EM_VARS if em_vars is None else em_vars)
    if unknown := [name for name in names if name not in NAMES]:
        warnings.warn(f"em_vars ignores {unknown}; it takes {list(NAMES)}", stacklevel=3)
    return [name for name in NAMES if name in names]
