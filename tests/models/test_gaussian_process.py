"""Matérn models against dense Gaussian-process regression."""

import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

import torchkf
from tests.oracle import random_observations
from torchkf import models


def kernel(distance, smoothness, lengthscale):
    r = (2 * smoothness) ** 0.5 * distance / lengthscale
    return {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[smoothness] * torch.exp(-r)


def regress(cov, noise, y):
    seen = ~y.isnan()
    gram = (cov + noise.diag())[seen][:, seen]
    gain = torch.linalg.solve(gram, cov[seen]).T
    density = MultivariateNormal(0 * y[seen], gram, validate_args=False).log_prob(y[seen])
    return [gain @ y[seen], (cov - gain @ cov[seen]).diagonal(), density]


def positive(*shape):
    return (torch.rand(shape, dtype=torch.float64) + 0.3).requires_grad_()


def assert_same(actual, expected, leaves):
    assert_close(actual, expected)
    weights = [torch.randn_like(part) for part in expected]
    assert_close(*(torch.autograd.grad(side, leaves, weights) for side in (actual, expected)))


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_equals_dense_regression(smoothness):
    times = torch.tensor([0, 0.4, 0.4, 0.4 + 1e-7, 1.1, 2, 1e4, 1e4 + 0.2], dtype=torch.float64)
    y, leaves = random_observations(8), [positive(), positive(2), positive(8)]
    variance, lengthscale, noise = leaves
    model = models.matern(
        times,
        smoothness=smoothness,
        variance=variance,
        lengthscale=lengthscale,
        noise_variance=noise,
    )
    result = torchkf.kalman_smoother(model, y)
    cov = variance * kernel((times - times[:, None]).abs(), smoothness, lengthscale[1])
    actual = [result.mean[1, :, 0], result.variance[1, :, 0], result.log_likelihood[1]]
    assert_same(actual, regress(cov, noise, y), leaves)


@pytest.mark.parametrize(("in_time", "in_space"), [(0.5, 2.5), (1.5, 0.5), (2.5, 1.5)])
@pytest.mark.parametrize("regular", [False, True])
def test_space_time_equals_dense_regression(in_time, in_space, regular):
    times = torch.tensor([0, 0.5, 1, 1.5] if regular else [0, 0.1, 1, 3], dtype=torch.float64)
    sites, y = torch.randn(3, 2, dtype=torch.float64), random_observations(4, 3)
    leaves = [positive(), positive(), positive(), positive(3) if regular else positive(4, 3)]
    names = ("variance", "lengthscale", "space_lengthscale", "noise_variance")
    model = models.matern_space_time(
        sites,
        smoothness=in_time,
        space_smoothness=in_space,
        **{"step": 0.5} if regular else {"times": times},
        **dict(zip(names, leaves, strict=True)),
    )
    result = torchkf.kalman_smoother(model, y, backend="torch")
    cov = leaves[0] * torch.kron(
        kernel((times - times[:, None]).abs(), in_time, leaves[1]),
        kernel(torch.cdist(sites, sites), in_space, leaves[2]),
    )
    actual = [result.mean[:, :3].flatten(), result.variance[:, :3].flatten(), result.log_likelihood]
    assert_same(actual, regress(cov, leaves[3].expand(4, 3).flatten(), y.flatten()), leaves)


def test_close_timestamps_in_float32():
    times = 1.7e9 + torch.rand(50, dtype=torch.float64).cumsum(0)
    model = models.matern(times, smoothness=2.5, lengthscale=300, noise_variance=0.1)
    y = torch.randn(50)
    cov = kernel((times - times[:, None]).abs(), 2.5, 300)
    expected = regress(cov, torch.full_like(times, 0.1), y.double())[0]
    assert_close(torchkf.kalman_smoother(model, y).mean[:, 0], expected.float(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("locations", [None, [0.0, 1.0, 3.0]])
def test_the_module_learns_every_hyperparameter(locations):
    process = models.MaternProcess(0.5, space_lengthscale=locations and 2.0)
    y = torch.randn(3, 3 if locations else 1)
    torchkf.log_likelihood(process([0, 1, 1.5], locations), y).backward()
    assert [p.grad.item() != 0 for p in process.parameters()] == [True] * (4 if locations else 3)
    assert process.hyperparameters()["noise_variance"].item() == pytest.approx(0.1)
    with pytest.raises(ValueError, match="locations must be given"):
        process([0, 1], None if locations else [0, 1])


def test_one_point_and_no_values_to_read():
    assert torchkf.kalman_smoother(models.matern([3], noise_variance=1), [2]).mean[0, 0] == 1
    model = models.matern(torch.empty(5, 4, device="meta"), noise_variance=1)
    assert model.transition_cov.values.is_meta and model.batch_shape == (5,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"smoothness": 2}, "smoothness must be 0.5, 1.5 or 2.5"),
        ({"lengthscale": 0}, "lengthscale must be positive"),
        ({"noise_variance": [1, 2]}, "noise_variance must have 1 or 3 entries"),
        ({"variance": [1, 2], "lengthscale": [1, 2, 3]}, "leading axes of lengthscale"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        models.matern([0, 1, 2], **{"noise_variance": 1} | arguments)
