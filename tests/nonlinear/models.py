"""Small models that the nonlinear tests share."""

import torch

from torchkf.nonlinear import NonlinearSSM

F64 = torch.float64


def identity(state):
    return state


def base(**changes):
    """A scalar random walk with every variance 1."""
    arguments = {
        "initial_mean": 0,
        "initial_cov": 1,
        "transition": identity,
        "transition_cov": 1,
        "emission": identity,
        "emission_cov": 1,
    }
    return NonlinearSSM(**arguments | changes)


def covariance(size, scale=1.0):
    root = torch.randn(size, size, dtype=F64)
    return scale * (root @ root.T / size + 0.5 * torch.eye(size, dtype=F64))


def bent(n=3, m=2, **changes):
    """A smooth nonlinear model in float64, with correlated noises."""
    A, C = torch.randn(n, n, dtype=F64) / n**0.5, torch.randn(n, m, dtype=F64) / n**0.5
    arguments = {
        "initial_mean": torch.randn(n, dtype=F64),
        "initial_cov": covariance(n, 0.3),
        "transition": lambda state: 0.5 * state + torch.sin(state @ A),
        "transition_cov": covariance(n, 0.2),
        "emission": lambda state: state @ C + 0.3 * torch.cos(state[..., :m]),
        "emission_cov": covariance(m, 0.4),
    }
    return NonlinearSSM(**arguments | changes)


def assert_same(result, expected, tolerance=1e-9):
    torch.testing.assert_close(vars(result), vars(expected), rtol=tolerance, atol=tolerance)
