"""What the square-root and UD forms promise beyond the right answer."""

import pytest
import torch
from torch.testing import assert_close

import torchkf
from tests.operations import Operations
from tests.oracle import (
    assert_matches,
    many_digits,
    random_model,
    random_observations,
    velocity_model,
)
from torchkf.backends.loop import LoopBackend
from torchkf.core import linalg
from torchkf.core.algebra import Moments, Transition
from torchkf.core.problem import prepare
from torchkf.linear.forms import get_form

FACTORED = pytest.mark.parametrize("form", ["sqrt", "ud"])


@FACTORED
def test_the_factor_stays_triangular(form):
    model, algebra = random_model(), get_form(form)
    state = algebra.start(Moments(model.initial_mean, model.initial_cov))
    transition = Transition(model.transition_matrix, model.transition_offset, model.transition_cov)
    predicted = algebra.predict(state, transition)
    e = random_observations(2, missing=0)
    updated, _ = algebra.update(predicted, e, model.emission_matrix, model.emission_cov)
    for columns, weights in (state.spread, predicted.spread, updated.spread):
        ones = torch.ones_like(weights)
        assert_close(columns, columns.tril() if form == "sqrt" else columns.triu(), rtol=0, atol=0)
        assert_close(weights if form == "sqrt" else columns.diagonal(), ones)


@FACTORED
def test_no_step_factors_a_covariance(form):
    def factorizations(steps):
        with Operations() as seen:
            torchkf.kalman_smoother(model, random_observations(steps, 2), form=form)
        words = ("cholesky", "eig", "svd", "inv", "lu_", "solve_ex")
        return sum(any(word in name for word in words) for name in seen.names)

    model = random_model()
    assert factorizations(2) == factorizations(6)


@FACTORED
def test_a_prior_too_vague_for_covariances_in_float64(form):
    model, y = velocity_model(initial_cov=1e18), random_observations(6, 1, missing=0)
    assert_matches(torchkf.kalman_smoother(model, y, form=form), many_digits(model, y), 1e-5)


@pytest.mark.parametrize(("form", "holds"), [("standard", False), ("sqrt", True), ("ud", True)])
def test_factors_hold_in_float32_arithmetic(form, holds):
    model, y = velocity_model(initial_cov=1e8), torch.randn(3, 1)
    result = LoopBackend(get_form(form), widen=False).filter(prepare(model, y)[0])
    error = result.cov[0, -1] / many_digits(model, y)["cov"][-1] - 1
    assert (error.abs().max() < 1e-2) == holds


@pytest.mark.parametrize("choice", [{"form": "sqrt"}, {"form": "ud"}, {"backend": "scan"}])
def test_forward_and_second_derivatives(choice):
    model, y = random_model(2, 2), random_observations(3, 2)

    def loss(shift, **choice):
        changed = model.replace(
            transition_matrix=model.transition_matrix + shift,
            emission_matrix=model.emission_matrix - shift,
            transition_cov=model.transition_cov + linalg.symmetrize(shift),
            emission_cov=model.emission_cov + linalg.symmetrize(shift),
        )
        out = torchkf.kalman_smoother(changed, y, **choice)
        return out.log_likelihood + out.mean.square().sum() + out.cov.sum() + out.cross_cov.sum()

    zero = torch.zeros(2, 2, dtype=torch.float64)
    expected = torch.func.hessian(lambda shift: loss(shift, backend="torch"))(zero)
    assert_close(torch.func.hessian(lambda shift: loss(shift, **choice))(zero), expected)


def test_an_unknown_form_is_named():
    with pytest.raises(ValueError, match="form must be one of standard, sqrt, ud, got 'qr'"):
        torchkf.kalman_filter(velocity_model(), [1.0], form="qr")
