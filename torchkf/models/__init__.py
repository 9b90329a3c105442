"""Ready models. Each function returns a model whose gradients reach the arguments."""

from torchkf.models.continuous import constant_acceleration, constant_velocity, continuous_time
from torchkf.models.gaussian_process import MaternProcess, matern, matern_space_time
from torchkf.models.lorenz import lorenz63, lorenz96
from torchkf.models.structural import local_level, local_trend, season, superpose

__all__ = [
    "MaternProcess",
    "constant_acceleration",
    "constant_velocity",
    "continuous_time",
    "local_level",
    "local_trend",
    "lorenz63",
    "lorenz96",
    "matern",
    "matern_space_time",
    "season",
    "superpose",
]
