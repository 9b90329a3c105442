import copy
import math
import pickle

import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close
from torch.utils import _pytree as pytree

from tests.oracle import (
    dense,
    double,
    random_model,
    random_observations,
    scalar_model,
    velocity_model,
)
from torchkf import Diagonal, Gaussian, TimeVarying, kalman_filter


@pytest.mark.parametrize("steps", [None, 5])
def test_advancing_the_prior_equals_a_missing_first_step(steps):
    model, y = random_model(steps=steps, controls=1), random_observations(5, 2)
    controls = random_observations(4, 1, missing=0)
    y[0] = math.nan
    advanced = model.advance_prior(controls[0])
    if steps:
        names = ("emission_matrix", "emission_offset", "emission_cov")
        advanced = advanced.replace(**{n: TimeVarying(getattr(model, n).values[1:]) for n in names})
    out = kalman_filter(advanced, y[1:], controls=controls[1:])
    assert_close(out.mean, dense(model, y, controls).filter["mean"][1:])


def test_a_model_of_numbers_stays_open_to_any_dtype():
    model = velocity_model(transition_cov=0.1).advance_prior().replace(emission_cov=0.3)
    assert kalman_filter(model, torch.ones(2)).mean.dtype == torch.float32
    assert model.emission_cov.variances.item() == 0.3
    assert model.replace(emission_cov=torch.ones(1, 1)).initial_mean.dtype == torch.float32


def test_wrappers_nest_in_either_order():
    variances, y = double([[1.0], [2.0], [3.0]]), double([1.0, 2.0, 3.0])
    covs = (TimeVarying(Diagonal(variances)), Diagonal(TimeVarying(variances)))
    assert_close(*(kalman_filter(scalar_model(emission_cov=cov), y).cov for cov in covs))


def test_a_misspelt_parameter_is_named():
    with pytest.raises(TypeError, match="got emision_cov"):
        scalar_model().replace(emision_cov=1.0)


def test_models_and_results_copy_and_pickle():
    model, y = random_model(steps=3, diagonal=True), random_observations(3, 2)
    for item in (model, kalman_filter(model, y), model.initial_distribution()):
        for twin in (copy.deepcopy(item), pickle.loads(pickle.dumps(item))):
            assert_close(pytree.tree_leaves(twin), pytree.tree_leaves(item))


def test_the_distributions_use_the_entry_of_their_step():
    model, z, u = random_model(steps=3, controls=1), double([1, 2, 3]), double([2])
    step = pytree.tree_map(lambda x: x[1], model)
    transition = model.transition_distribution(z, 1, u)
    push = step.control_matrix.values @ u + step.transition_offset.values
    assert_close(transition.mean, step.transition_matrix.values @ z + push)
    assert_close(transition.cov, step.transition_cov.values)
    assert_close(model.emission_distribution(z, 1).cov, step.emission_cov.values)
    with pytest.raises(ValueError, match="must have an entry for step 3"):
        model.emission_distribution(z, 3)


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_gaussian_leaves_out_missing_components(diagonal):
    prior = random_model(diagonal=diagonal).initial_distribution()
    kept = MultivariateNormal(prior.mean[::2], prior.cov[::2, ::2])
    value = double([1.0, math.nan, -1.0])
    assert_close(prior.log_prob(value), kept.log_prob(value[::2]))


def test_a_singular_gaussian_samples_within_its_range():
    factor = double([[1.0, 0.0], [2.0, 0.0]])
    for gaussian in (Gaussian([0, 1], factor @ factor.T), Gaussian([0, 1], factor=factor)):
        samples = gaussian.sample((4000,))
        assert_close(samples[:, 1], 1 + 2 * samples[:, 0])
        assert_close(samples.std(0), gaussian.std, rtol=0.05, atol=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "got neither"),
        ({"cov": 1.0, "factor": 1.0}, "got both"),
        ({"cov": [1.0, 1.0]}, "cov must end in shape"),
        ({"cov": [[1.0, 2.0], [2.0, 1.0]]}, "cov must be positive"),
        ({"factor": math.nan}, "factor must be finite"),
    ],
)
def test_a_bad_gaussian_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Gaussian([0.0, 0.0], **arguments)
