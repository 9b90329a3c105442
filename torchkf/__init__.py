"""Differentiable Kalman filtering for PyTorch."""

from torchkf.backends.choice import BackendChoice
from torchkf.core.checks import NumericalError, value_checks
from torchkf.core.gaussian import Gaussian
from torchkf.core.model import LinearGaussianSSM
from torchkf.core.parameters import Diagonal, TimeVarying
from torchkf.core.results import FilterResult, Marginals, SmootherResult
from torchkf.linear import *

__version__ = "0.1.0"


def __getattr__(name):
    import importlib

    if name == "KalmanLayer":
        return importlib.import_module("torchkf.nn").KalmanLayer
    if name in ("nn", "models", "nonlinear"):
        return importlib.import_module(f"torchkf.{name}")
    raise AttributeError(name)
