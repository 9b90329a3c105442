"""Values and gradients of every backend and form against the dense joint Gaussian."""

import pytest
import torch
from torch.utils import _pytree as pytree

import torchkf
from tests.oracle import assert_matches, dense, random_model, random_observations

MODELS = {
    "shared": {},
    "diagonal": {"diagonal": True},
    "per sequence": {"batch": (3,)},
    "time-varying": {"steps": 5, "controls": 2},
    "both, diagonal": {"batch": (3,), "steps": 5, "diagonal": True, "controls": 2},
    "partly broadcast": {"batch": (2, 1)},
    "wide": {"n": 2, "m": 5},
    "scalar": {"n": 1, "m": 1},
}


@pytest.fixture(params=MODELS)
def case(request):
    model = random_model(**MODELS[request.param])
    y = random_observations(3, 5, model.obs_dim)
    controls = None if model.control_matrix is None else torch.randn(3, 5, 2, dtype=torch.float64)
    leaves = [leaf for leaf in pytree.tree_leaves((model, y, controls)) if leaf is not None]
    return model, y, controls, [leaf.requires_grad_() for leaf in leaves]


def assert_same_gradients(outputs, truths, leaves):
    weights = [torch.randn_like(truth) for truth in truths]
    options = {"retain_graph": True, "materialize_grads": True}
    expected = torch.autograd.grad(truths, leaves, weights, **options)
    actual = torch.autograd.grad(outputs, leaves, weights, **options)
    torch.testing.assert_close(actual, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("job", ["filter", "smoother"])
def test_every_output_and_its_gradient(case, method, job):
    model, y, controls, leaves = case
    truth = getattr(dense(model, y, controls), job)
    result = getattr(torchkf, f"kalman_{job}")(model, y, controls=controls, **method)
    assert_matches(result, truth)
    for name, expected in truth.items():
        assert_same_gradients([getattr(result, name)], [expected], leaves)


def test_likelihood_and_marginals(case, method):
    model, y, controls, leaves = case
    truth = dense(model, y, controls)
    outputs = [torchkf.log_likelihood(model, y, controls=controls, **method)]
    truths = [truth.log_likelihood]
    for job in ("filter", "smoother"):
        result = getattr(torchkf, f"{job}_marginals")(model, y, controls=controls, **method)
        expected = getattr(truth, job)
        outputs += [result.mean, result.std, result.log_likelihood]
        std = expected["cov"].diagonal(dim1=-2, dim2=-1).sqrt()
        truths += [expected["mean"], std, truth.log_likelihood]
    torch.testing.assert_close(outputs, truths, rtol=1e-7, atol=1e-7)
    assert_same_gradients(outputs, truths, leaves)


def test_float32(case, method):
    model, y, controls, _ = case
    truth = dense(model, y, controls)
    arguments = (
        model.to(torch.float32),
        y.float(),
        None,
        None if controls is None else controls.float(),
    )
    for job in ("filter", "smoother"):
        result = getattr(torchkf, f"kalman_{job}")(*arguments, **method)
        assert result.mean.dtype == result.log_likelihood.dtype == torch.float32
        assert_matches(result, getattr(truth, job), 1e-3)


def test_more_components_than_one_block(method):
    model, y = random_model(2, 70, diagonal=True), random_observations(3, 70)
    assert_matches(torchkf.kalman_smoother(model, y, **method), dense(model, y).smoother)
