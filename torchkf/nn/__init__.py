"""Kalman filters as layers of a network."""

from torchkf.nn.layer import KalmanLayer
from torchkf.nn.neural import NeuralKalmanLayer
from torchkf.nn.ouala import OualaKalmanLayer, OualaResult
from torchkf.nn.ouala_networks import BilinearDynamics, ForecastVariance, PatchRecombiner

__all__ = [
    "BilinearDynamics",
    "ForecastVariance",
    "KalmanLayer",
    "NeuralKalmanLayer",
    "OualaKalmanLayer",
    "OualaResult",
    "PatchRecombiner",
]
