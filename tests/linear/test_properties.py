"""What holds for every model, tried on seeded random ones, and the edges of the shapes."""

import math

import pytest
import torch
from torch.testing import assert_close
from torch.utils import _pytree as pytree

import torchkf
from tests.oracle import (
    assert_matches,
    dense,
    differentiable,
    random_model,
    random_observations,
    scalar_model,
    velocity_model,
)
from torchkf import LinearGaussianSSM, kalman_filter, kalman_smoother


@pytest.fixture(params=range(3))
def draw(request):
    """Six models whose noises span six orders of magnitude, and their data."""
    torch.manual_seed(request.param)
    n, m, steps = 2 + request.param % 2, 1 + request.param, 11 + 3 * request.param
    model = random_model(n, m, batch=(6,))
    covs = {
        name: getattr(model, name) * 10 ** (6 * torch.rand(6, 1, 1, dtype=torch.float64) - 3)
        for name in ("initial_cov", "transition_cov", "emission_cov")
    }
    return model.replace(**covs), random_observations(6, steps, m)


def assert_semidefinite(cov, scale):
    lowest = torch.linalg.eigvalsh(cov.double())[..., 0]
    assert (lowest >= -100 * torch.finfo(cov.dtype).eps * scale.abs().amax((-2, -1))).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_covariances_are_valid_and_data_never_widen_them(draw, method, dtype):
    model, y = draw[0].to(dtype), draw[1].to(dtype)
    filtered, smoothed = kalman_filter(model, y, **method), kalman_smoother(model, y, **method)
    for cov in (filtered.predicted_cov, filtered.cov, smoothed.cov):
        assert torch.equal(cov, cov.mT)
        assert_semidefinite(cov, cov)
    assert_semidefinite(filtered.predicted_cov - filtered.cov, filtered.predicted_cov)
    assert_semidefinite(filtered.cov - smoothed.cov, filtered.cov)


def test_each_component_may_have_its_own_unit(draw, method):
    model, y = draw
    a, b = (10 ** (12 * torch.rand_like(x) - 6) for x in (model.initial_mean[0], y[0, 0]))
    converted = LinearGaussianSSM(
        initial_mean=a * model.initial_mean,
        initial_cov=a[:, None] * model.initial_cov * a,
        transition_matrix=a[:, None] * model.transition_matrix / a,
        transition_offset=a * model.transition_offset,
        transition_cov=a[:, None] * model.transition_cov * a,
        emission_matrix=b[:, None] * model.emission_matrix / a,
        emission_offset=b * model.emission_offset,
        emission_cov=b[:, None] * model.emission_cov * b,
    )
    plain, out = kalman_smoother(model, y, **method), kalman_smoother(converted, b * y, **method)
    assert_close(out.mean / a, plain.mean)
    assert_close(out.cov / a / a[:, None], plain.cov)
    assert_close(out.log_likelihood + (~y.isnan() * b.log()).sum((1, 2)), plain.log_likelihood)


def test_the_order_of_the_batch_does_not_matter(draw, method):
    order = torch.randperm(6)
    shuffled = kalman_smoother(*pytree.tree_map(lambda x: x[order], draw), **method)
    expected = pytree.tree_map(lambda x: x[order], kalman_smoother(*draw, **method))
    assert_matches(shuffled, vars(expected), 1e-9)


def test_all_methods_agree(draw, method):
    for infer in (kalman_filter, kalman_smoother):
        assert_matches(infer(*draw, **method), vars(infer(*draw)))


def test_the_filter_never_looks_ahead(method):
    model, y = random_model(), random_observations(13, 2)
    other = torch.cat([y[:6], 1e3 * random_observations(7, 2)])
    assert torch.equal(*(kalman_filter(model, x, **method).mean[:6] for x in (y, other)))


@pytest.mark.parametrize("steps", [None, 1])
def test_one_step(method, steps):
    model, leaves = differentiable(random_model(steps=steps))
    y = random_observations(2, 1, 2)
    truth, smoothed = dense(model, y), kalman_smoother(model, y, **method)
    assert_matches(kalman_filter(model, y, **method), truth.filter)
    assert_matches(smoothed, truth.smoother)
    gradients = (
        torch.autograd.grad(out.log_likelihood.sum(), leaves, materialize_grads=True)
        for out in (smoothed, truth)
    )
    assert_close(*gradients)


@pytest.mark.parametrize("batch", [(0,), (2, 0)])
def test_an_empty_batch(method, batch):
    model, y = differentiable(random_model())[0], random_observations(*batch, 4, 2)
    assert kalman_filter(model, y, **method).predicted_cov.shape == (*batch, 4, 3, 3)
    assert kalman_smoother(model, y, **method).cross_cov.shape == (*batch, 3, 3, 3)
    total = torchkf.log_likelihood(model, y, **method)
    assert total.shape == batch
    assert not torch.autograd.grad(total.sum(), model.transition_matrix)[0].any()


def test_nothing_observed(method):
    model, y = differentiable(random_model())[0], random_observations(4, 2, missing=1)
    out = kalman_smoother(model, y, **method)
    assert_matches(out, dense(model, y).smoother)
    assert out.log_likelihood == 0
    assert not torch.autograd.grad(out.log_likelihood, model.emission_cov)[0].any()


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("axes", [{"batch": (3,)}, {"steps": 3}, {"batch": (3,), "steps": 3}])
def test_sizes_that_coincide(method, axes, diagonal):
    model = random_model(3, 3, controls=3, diagonal=diagonal, **axes)
    y, controls = random_observations(3, 3, 3), random_observations(3, 3, missing=0)
    mask = torch.rand(3, 3) < 0.7
    truth = dense(model, y.masked_fill(~mask[..., None], math.nan), controls)
    assert_matches(kalman_smoother(model, y, mask, controls, **method), truth.smoother)


def test_a_large_mean_costs_only_its_own_rounding(method):
    y, far = random_observations(20, 1), 1e9
    near = kalman_smoother(velocity_model(), y, **method)
    out = kalman_smoother(velocity_model(initial_mean=[far, 0.0]), y + far, **method)
    assert_close(out.mean[:, 1], near.mean[:, 1], rtol=0, atol=1e-5)
    assert_close(out.log_likelihood, near.log_likelihood, rtol=0, atol=1e-4)


@pytest.mark.cpu_only
def test_a_million_steps_in_float32():
    model, steps = velocity_model(transition_matrix=[[0.9, 1.0], [0.0, 0.9]]), 1_000_000
    y = random_observations(steps, 1).float()
    out = kalman_smoother(model, y, backend="fused")
    # The state forgets, so a short window in float64 tells the truth about its end.
    window = kalman_smoother(model, y[-200:].double(), backend="torch")
    assert_close(out.mean[-100:].double(), window.mean[-100:], rtol=1e-4, atol=1e-4)
    assert_close(out.cov[-100:].double(), window.cov[-100:], rtol=1e-4, atol=1e-4)
    total = torchkf.log_likelihood(model, y.double(), backend="fused")
    assert_close(out.log_likelihood.double(), total, rtol=1e-6, atol=0)


def test_a_long_scan_in_float32():
    y = torch.randn(50_000, 1)
    out = kalman_filter(scalar_model(), y, backend="scan")
    assert out.cov[-1].item() == pytest.approx((5**0.5 - 1) / 2, rel=1e-6)
    window = kalman_filter(scalar_model(), y[-50:], backend="torch")
    assert_close(out.mean[-10:], window.mean[-10:])
