"""Structural models against statsmodels and the dense joint Gaussian."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchkf
from tests.oracle import joint, random_model
from torchkf import models

LEVEL = {"level_variance": 0.3, "emission_cov": 0.5, "initial_cov": 10}


@pytest.mark.cpu_only
@pytest.mark.parametrize(
    ("cycle", "theirs"),
    [
        (None, {}),
        ({"period": 4}, {"seasonal": 4}),
        ({"period": 4, "harmonics": 2}, {"freq_seasonal": [{"period": 4, "harmonics": 2}]}),
        ({"period": 7.5, "harmonics": 2}, {"freq_seasonal": [{"period": 7.5, "harmonics": 2}]}),
    ],
)
def test_equals_statsmodels(cycle, theirs):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    y = np.random.default_rng(0).normal(size=20).cumsum()
    y[5] = np.nan
    if cycle is None:
        model, kind, variances = models.local_level(**LEVEL), "llevel", [0.5, 0.3]
    else:
        trend = models.local_trend(slope_variance=0.02, **LEVEL)
        model = models.superpose(trend, models.season(**cycle, variance=0.1, initial_cov=10))
        kind, variances = "lltrend", [0.5, 0.3, 0.02, 0.1]
    peer = UnobservedComponents(y, kind, **theirs)
    peer.ssm.initialize_known(np.zeros(peer.k_states), 10 * np.eye(peer.k_states))
    expected = peer.smooth(variances)
    result = torchkf.kalman_smoother(model, y, backend="torch")
    np.testing.assert_allclose(result.log_likelihood, expected.llf_obs.sum())
    np.testing.assert_allclose(result.mean[:, 0], expected.smoothed_state[0], atol=1e-9)


def test_superposed_signals_add():
    first = random_model(3, steps=4, controls=2, batch=(2,))
    second = random_model(2, diagonal=True).replace(transition_offset=None)
    controls = torch.randn(4, 2, dtype=torch.float64)

    def observations(model, controls=None):
        mean, cov = joint(model, 4, controls, (2,), (1,))
        return mean[-8:], cov[-8:, -8:]

    parts = zip(observations(first, controls), observations(second), strict=True)
    total = observations(models.superpose(first, second), controls)
    assert_close(total, tuple(a + b for a, b in parts))


def test_variances_take_batches_and_gradients():
    def likelihood(level, slope, cycle):
        model = models.superpose(
            models.local_trend(**LEVEL | {"level_variance": level}, slope_variance=slope),
            models.season(2, variance=cycle, initial_cov=1),
        )
        return torchkf.log_likelihood(model, [1, 3, 2, 5])

    inputs = [
        (torch.rand(s, dtype=torch.float64) + 0.1).requires_grad_() for s in ((3,), (), (2, 1))
    ]
    assert likelihood(*inputs).shape == (2, 3)
    assert torch.autograd.gradcheck(likelihood, inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: models.local_level(**LEVEL | {"level_variance": -1}), "level_variance must be at"),
        (lambda: models.season(7.5, variance=1, initial_cov=1), "period must be whole"),
        (lambda: models.season(4, harmonics=3, variance=1, initial_cov=1), "at most half"),
        (lambda: models.superpose(random_model(m=1), random_model(m=2)), "same obs_dim"),
        (lambda: models.superpose(random_model(steps=3), random_model(steps=9)), "the same steps"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
