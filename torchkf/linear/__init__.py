"""Inference in linear Gaussian models."""

from torchkf.linear.em import EMResult, fit_em
from torchkf.linear.inference import (
    choose_backend,
    filter_marginals,
    kalman_filter,
    kalman_smoother,
    log_likelihood,
    smoother_marginals,
)
from torchkf.linear.prediction import Forecast, forecast, impute, standardized_innovations
from torchkf.linear.sampling import Trajectory, sample, sample_posterior
from torchkf.linear.streaming import kalman_predict, kalman_step, kalman_update

__all__ = [
    "EMResult",
    "Forecast",
    "Trajectory",
    "choose_backend",
    "filter_marginals",
    "fit_em",
    "forecast",
    "impute",
    "kalman_filter",
    "kalman_predict",
    "kalman_smoother",
    "kalman_step",
    "kalman_update",
    "log_likelihood",
    "sample",
    "sample_posterior",
    "smoother_marginals",
    "standardized_innovations",
]
