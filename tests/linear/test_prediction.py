"""Forecasts, imputation and innovations against the dense joint Gaussian."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils import _pytree as pytree

import torchkf
from tests.oracle import joint, random_model, random_observations

STEPS = 5
MODELS = {
    "full": {"m": 3},
    "diagonal": {"diagonal": True},
    "time-varying": {"m": 3, "batch": (2,), "steps": STEPS, "controls": 2},
    "wide": {"m": 35, "diagonal": True},
}


@pytest.fixture(params=MODELS)
def case(request):
    """A model, two sequences, controls, and the joint moments of the second sequence."""
    model = random_model(**MODELS[request.param])
    y = random_observations(2, STEPS, model.obs_dim)
    controls = None if model.control_matrix is None else torch.randn(STEPS, 2, dtype=torch.float64)
    leaves = [leaf.requires_grad_() for leaf in pytree.tree_leaves((model, y))]

    def compare(actual, expected):
        assert_close(actual, expected)
        weights = [torch.randn_like(part) for part in expected]
        options = {"retain_graph": True, "materialize_grads": True}
        assert_close(
            *(torch.autograd.grad(x, leaves, weights, **options) for x in (actual, expected))
        )

    return model, y, controls, joint(model, STEPS, controls, (2,), (1,)), compare


def given(mean, cov, y):
    """Condition all states and observations on the values in the first steps."""
    seen = (~y.flatten().isnan()).nonzero().flatten()
    rows = 3 * STEPS + seen
    gain = torch.linalg.solve(cov[rows][:, rows], cov[rows]).T
    mean, cov = mean + gain @ (y.flatten()[seen] - mean[rows]), cov - gain @ cov[rows]
    for part in (slice(3 * STEPS), slice(3 * STEPS, None)):
        size = len(mean[part]) // STEPS
        blocks = cov[part, part].reshape(STEPS, size, STEPS, size).diagonal(0, 0, 2)
        yield from (mean[part].view(STEPS, size), blocks.movedim(-1, 0))


def test_forecast(case):
    model, y, controls, moments, compare = case
    states, observations = torchkf.forecast(model, y[:, :3], 2, controls=controls)
    actual = [states.mean, states.cov, observations.mean, observations.cov]
    compare([part[1] for part in actual], [part[3:] for part in given(*moments, y[1, :3])])
    light = torchkf.forecast(model, y[:, :3], 2, controls=controls, variances_only=True)
    assert_close(light.observations.mean, observations.mean)
    assert_close(light.observations.std, observations.std)


def test_forecast_from_a_streaming_state():
    model, y = random_model(), random_observations(2, 4, 2)
    assert_close(
        pytree.tree_leaves(torchkf.forecast(model, torchkf.kalman_filter(model, y).last, 3)),
        pytree.tree_leaves(torchkf.forecast(model, y, 3)),
    )


def test_forecast_needs_parameters_for_the_future():
    with pytest.raises(ValueError, match="must have 5 or 6 entries"):
        torchkf.forecast(random_model(steps=4), random_observations(4, 2), 2)


def test_impute(case):
    model, y, controls, moments, compare = case
    result = torchkf.impute(model, y.nan_to_num(9), ~y.isnan(), controls)
    *_, mean, cov = given(*moments, y[1])
    compare([result.mean[1], result.variance[1]], [mean, cov.diagonal(0, 1, 2)])
    assert torch.equal(result.mean[~y.isnan()], y[~y.isnan()])
    assert (result.std[~y.isnan()] == 0).all()


def test_innovations_whiten_the_whole_sequence(case):
    model, y, controls, (mean, cov), compare = case
    white = torchkf.standardized_innovations(model, y, controls=controls)
    assert torch.equal(white.isnan(), y.isnan())
    seen = ~y[1].isnan()
    rows = 3 * STEPS + seen.flatten().nonzero().flatten()
    factor, residual = torch.linalg.cholesky(cov[rows][:, rows]), y[1][seen] - mean[rows]
    expected = torch.linalg.solve_triangular(factor, residual[:, None], upper=False)
    compare([white[1][seen]], [expected[:, 0]])


@pytest.mark.parametrize("diagonal", [False, True])
def test_dtype_and_device_are_kept(diagonal):
    model = random_model(diagonal=diagonal).to("meta", torch.float32)
    y = torch.empty(7, 4, 2, device="meta")
    results = (
        torchkf.forecast(model, y, 2),
        torchkf.impute(model, y),
        torchkf.standardized_innovations(model, y),
        torchkf.sample_posterior(model, y),
        torchkf.sample(model, 4, shape=7),
    )
    for tensor in pytree.tree_leaves(results):
        assert tensor.is_meta and tensor.dtype == torch.float32 and len(tensor) == 7
