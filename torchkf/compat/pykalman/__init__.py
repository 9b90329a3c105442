"""pykalman's classes on NumPy arrays, computed by torchkf. Change only the import."""

from torchkf.compat.pykalman import sqrt
from torchkf.compat.pykalman.standard import KalmanFilter
from torchkf.compat.pykalman.unscented import AdditiveUnscentedKalmanFilter, UnscentedKalmanFilter

__all__ = ["AdditiveUnscentedKalmanFilter", "KalmanFilter", "UnscentedKalmanFilter", "sqrt"]
