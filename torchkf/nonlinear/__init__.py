"""Nonlinear state-space models, and their extended, unscented, ensemble and particle filters."""

from torchkf.nonlinear.extended import extended_filter, extended_smoother, extended_step
from torchkf.nonlinear.functions import AngleResidual
from torchkf.nonlinear.model import NonlinearSSM

__all__ = [
    "AngleResidual",
    "NonlinearSSM",
    "extended_filter",
    "extended_smoother",
    "extended_step",
]
