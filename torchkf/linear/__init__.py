"""Inference in linear Gaussian models."""

from torchkf.linear.inference import (
    choose_backend,
    filter_marginals,
    kalman_filter,
    kalman_smoother,
    log_likelihood,
    smoother_marginals,
)

__all__ = [
    "choose_backend",
    "filter_marginals",
    "kalman_filter",
    "kalman_smoother",
    "log_likelihood",
    "smoother_marginals",
]
