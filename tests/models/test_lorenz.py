"""The Lorenz systems against SciPy's integrator."""

import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchkf
from torchkf import models, nonlinear


def three(_, s):
    return [10 * (s[1] - s[0]), 28 * s[0] - s[0] * s[2] - s[1], s[0] * s[1] - 8 / 3 * s[2]]


def ring(_, x):
    return [(x[(i + 1) % 6] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(6)]


@pytest.mark.cpu_only
@pytest.mark.parametrize(
    ("make", "velocity"),
    [(models.lorenz63, three), (lambda step: models.lorenz96(6, step=step), ring)],
)
def test_the_transition_follows_the_equations(make, velocity):
    model = pickle.loads(pickle.dumps(make(step=0.125)))
    state = torch.randn(model.state_dim, dtype=torch.float64)
    expected = solve_ivp(velocity, (0, 0.125), state.numpy(), rtol=1e-10, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(model.transition_distribution(state).mean, expected, atol=1e-4)


def test_a_filter_tracks_it_and_prefers_the_true_constant():
    states, y = torchkf.sample(models.lorenz63(step=0.02, observed=[0, 2]), 40, shape=(30, 1))
    rho = torch.tensor([20.0, 28.0, 36.0], requires_grad=True)
    result = nonlinear.unscented_filter(models.lorenz63(step=0.02, observed=[0, 2], rho=rho), y)
    errors = (result.mean[:, 1] - states[:, 0]) / result.std[:, 1]
    assert 0.8 < errors.square().mean().sqrt() < 1.2
    assert result.log_likelihood.sum(0).argmax() == 1
    (slope,) = torch.autograd.grad(result.log_likelihood.sum(), rho)
    assert slope[0] > 0 > slope[2]


@pytest.mark.parametrize("arguments", [{"step": 0}, {"observed": [3]}, {"initial_mean": [1, 2]}])
def test_bad_input_is_named(arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))} must"):
        models.lorenz63(**arguments)
