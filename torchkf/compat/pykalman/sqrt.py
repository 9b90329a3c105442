"""pykalman's filters that carry a factor of the covariance."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchkf.compat.pykalman import unscented
from torchkf.compat.pykalman.standard import KalmanFilter
from torchkf.core import linalg
from torchkf.core.checks import NumericalError
from torchkf.core.model import LinearGaussianSSM
from torchkf.core.parameters import variances_of
from torchkf.linear.em import fit_em_in_stages
from torchkf.linear.inference import kalman_filter

__all__ = ["AdditiveUnscentedKalmanFilter", "BiermanKalmanFilter", "CholeskyKalmanFilter"]

# While every pivot keeps this share of its predicted variance, covariances lose at most about 6 of
# float64's 16 digits, and a factor has nothing to add.
_SMALLEST_SHARE = 1e-6


class _FactoredKalmanFilter(KalmanFilter):
    """Uses its factored form where conditioning calls for it, and elsewhere the faster kernel."""

    _factored_form: str
    _stacks_step_covariance = True

    def _form(self, model: LinearGaussianSSM, y: Tensor) -> str:
        try:
            result = kalman_filter(model, y)
        except NumericalError:
            return self._factored_form
        pivots = variances_of(linalg.cholesky(result.cov)).square()
        sound = (pivots > _SMALLEST_SHARE * variances_of(result.predicted_cov)).all()
        return "standard" if sound else self._factored_form

    def _fit(
        self, model: LinearGaussianSSM, y: Tensor, stages: list[list[str]], iterations: int
    ) -> LinearGaussianSSM:
        if self._form(model, y) == "standard":
            fitted = fit_em_in_stages(model, y, stages, iterations).model
            # EM may have walked from a harmless model to an ill-conditioned one.
            if self._form(fitted, y) == "standard":
                return fitted
        return fit_em_in_stages(model, y, stages, iterations, self._factored_form).model


class CholeskyKalmanFilter(_FactoredKalmanFilter):
    """A `KalmanFilter` that solves ill-conditioned problems with `form="sqrt"`."""

    _factored_form = "sqrt"

    def _mirror(self, cov: np.ndarray) -> np.ndarray:
        # pykalman's Cholesky factors read the lower triangle alone.
        return np.tril(cov) + np.tril(cov, -1).swapaxes(-1, -2)


class BiermanKalmanFilter(_FactoredKalmanFilter):
    """A `KalmanFilter` that solves ill-conditioned problems with `form="ud"`."""

    _factored_form = "ud"


class AdditiveUnscentedKalmanFilter(unscented.AdditiveUnscentedKalmanFilter):
    """The additive unscented filter, computed on Cholesky factors."""

    _form = "sqrt"
    _stacks_step_covariance = True
