"""Faults that Kalman libraries are known for, each as one example and then as a kind."""

import math
from itertools import product

import pytest
import torch
from torch.testing import assert_close

import torchkf
from tests.oracle import (
    assert_gradients_match,
    assert_matches,
    dense,
    differentiable,
    double,
    many_digits,
    random_model,
    random_observations,
    scalar_model,
    velocity_model,
)
from torchkf import Diagonal, TimeVarying, kalman_filter, kalman_smoother

NAN = math.nan


def test_a_missing_component_leaves_the_other(method):
    model = scalar_model(emission_matrix=[[1.0], [1.0]], emission_cov=[[1.0, 0.5], [0.5, 1.0]])
    out = kalman_filter(model, double([[2.0, NAN]]), **method)
    actual = [out.mean.item(), out.cov.item(), out.log_likelihood.item()]
    assert actual == pytest.approx([1, 0.5, -2.265512], abs=1e-6)


def test_every_pattern_of_missing_components(method):
    model, y = random_model(2, 3), random_observations(8, 3, missing=0)
    mask = torch.tensor(list(product([True, False], repeat=3)))
    truth = dense(model, y.masked_fill(~mask, NAN))
    assert_matches(kalman_smoother(model, y, mask, **method), truth.smoother)


@pytest.mark.parametrize("diagonal", [False, True])
def test_masked_values_do_not_reach_gradients(method, diagonal):
    model, leaves = differentiable(random_model(2, 2, diagonal=diagonal))
    clean = random_observations(3, 2, missing=0)
    mask = torch.tensor([[True, False], [False, False], [True, True]])
    gradients = []
    for hidden in (0.0, NAN, math.inf, -1e300):
        y = clean.masked_fill(~mask, hidden).requires_grad_()
        out = kalman_smoother(model, y, mask, **method)
        loss = out.log_likelihood + out.mean.sum() + out.std.sum()
        gradients.append(torch.autograd.grad(loss, [*leaves, y]))
        assert_close(gradients[-1], gradients[0], rtol=0, atol=0)
        assert not gradients[-1][-1][~mask].any()


def test_padding_equals_separate_runs(method):
    model, leaves = differentiable(random_model(2, 2))
    lengths, y = torch.tensor([3, 7, 1]), random_observations(3, 7, 2)
    padded = kalman_smoother(model, y, torch.arange(7) < lengths[:, None], **method)
    alone = [kalman_smoother(model, y[i, :n], **method) for i, n in enumerate(lengths.tolist())]
    for i, out in enumerate(alone):
        for name in ("mean", "cov", "cross_cov"):
            assert_close(getattr(padded, name)[i, : len(getattr(out, name))], getattr(out, name))
    truth = {"log_likelihood": torch.stack([out.log_likelihood for out in alone])}
    assert_matches(padded, truth)
    assert_gradients_match(padded, truth, leaves)


@pytest.mark.parametrize("entries", [[1.0, 100.0], [1.0, 100.0, 7.0]])
def test_transition_entry_t_leads_to_the_next_step(method, entries):
    model, y = scalar_model(transition_cov=TimeVarying(entries)), double([1.0, 2.0, 3.0])
    variances = kalman_filter(model, y, **method).cov.flatten().tolist()
    assert variances == pytest.approx([0.5, 0.6, 0.990157], abs=1e-6)
    assert_matches(kalman_smoother(model, y, **method), dense(model, y[:, None]).smoother)


@pytest.mark.parametrize("stage", ["transition", "emission"])
@pytest.mark.parametrize("part", ["matrix", "offset", "cov"])
def test_each_parameter_can_vary_alone(method, stage, part):
    name, y = f"{stage}_{part}", random_observations(4, 2)
    model = random_model(2, 2).replace(**{name: getattr(random_model(2, 2, steps=4), name)})
    assert_matches(kalman_smoother(model, y, **method), dense(model, y).smoother)


@pytest.mark.parametrize("name", ["initial_cov", "transition_cov", "emission_cov"])
def test_a_number_multiplies_the_identity(method, name):
    model, y = random_model(2, 2), random_observations(3, 2)
    truth = dense(model.replace(**{name: 0.1 * torch.eye(2, dtype=torch.float64)}), y).smoother
    for number in (0.1, double(0.1), Diagonal(0.1)):
        assert_matches(kalman_smoother(model.replace(**{name: number}), y, **method), truth)
    for almost in ([[0.1]], [0.1], [0.1, 0.1]):
        with pytest.raises(ValueError, match=name):
            model.replace(**{name: almost})


@pytest.mark.parametrize("variance", [1e8, 1e16, 1e30])
def test_one_observation_settles_a_vague_prior(method, variance):
    out = kalman_filter(scalar_model(initial_cov=variance), torch.ones(1), **method)
    assert out.cov.dtype == torch.float32
    assert [out.mean.item(), out.cov.item()] == pytest.approx([1, 1], abs=1e-3)


VAGUE = {
    "level": lambda: scalar_model(initial_cov=1e8),
    "velocity": lambda: velocity_model(initial_cov=1e8, transition_cov=0.125),
    "straight line": lambda: velocity_model(initial_cov=1e8, transition_cov=0.0),
    "two sensors": lambda: scalar_model(initial_cov=1e8, emission_matrix=[[1.0], [1.0]]),
    "precise sensor": lambda: velocity_model(transition_cov=1e-8, emission_cov=1e-8),
    "twin sensors": lambda: scalar_model(
        transition_cov=0.0, emission_matrix=[[1, 1, 1], [1, 1, 1 + 2**-17]], emission_cov=2**-34
    ),
    "vague transition": lambda: velocity_model(transition_cov=Diagonal([1.0, 1e8])),
    "mixed": lambda: random_model(3, 1).replace(
        initial_cov=1e8, transition_offset=None, emission_offset=None
    ),
}


@pytest.mark.parametrize("name", VAGUE)
@pytest.mark.parametrize("late_start", [False, True])
def test_vague_priors_in_float32(method, name, late_start):
    model = VAGUE[name]().to(torch.float32)
    y = torch.randn(7, model.obs_dim) * model.emission_distribution(model.initial_mean).std
    y[0] = NAN if late_start else y[0]
    truth, out = many_digits(model, y), kalman_smoother(model, y, **method)
    std = truth["cov"].diagonal(dim1=-2, dim2=-1).sqrt()
    assert ((out.mean - truth["mean"]).abs() <= 1e-3 * std + 1e-6 * truth["mean"].abs()).all()
    assert ((out.cov - truth["cov"]).abs() <= 1e-3 * std[:, None] * std[..., None]).all()
    assert_close(out.log_likelihood.double(), truth["log_likelihood"], rtol=1e-4, atol=1e-3)


def test_gradients_under_a_vague_prior(method):
    def outputs(F, q):
        model = velocity_model(initial_cov=1e8, transition_matrix=F, transition_cov=q)
        return model, kalman_smoother(model, y, **method)

    y = double([NAN, 1.0, 3.0, 2.0, 5.0])
    F, q = double([[1.0, 1.0], [0.0, 0.9]]).requires_grad_(), double(0.5).requires_grad_()
    out, step = outputs(F, q)[1], 1e-5
    for name in ("mean", "cov", "log_likelihood"):
        slope = sum(part.sum() for part in torch.autograd.grad(
            getattr(out, name).sum(), [F, q], retain_graph=True
        ))  # fmt: skip
        up, down = (many_digits(outputs(F + h, q + h)[0], y[:, None])[name] for h in (step, -step))
        assert_close(slope, (up - down).sum() / (2 * step), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_results_scale_with_the_units(method, dtype, unit):
    y = torch.tensor([1.0, NAN, 3.0, 2.0], dtype=dtype)
    covs = dict.fromkeys(("initial_cov", "transition_cov", "emission_cov"), unit**2)
    plain = kalman_smoother(velocity_model(), y, **method)
    scaled = kalman_smoother(velocity_model(**covs), y * unit, **method)
    assert_close(scaled.mean / unit, plain.mean)
    assert_close(scaled.cov / unit**2, plain.cov)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("noise", [0.0, [[0.0]]])
def test_a_noiseless_sensor_is_believed(method, dtype, noise):
    y = torch.tensor([1.0, 2.0], dtype=dtype, requires_grad=True)
    for infer in (kalman_filter, kalman_smoother):
        out = infer(scalar_model(emission_cov=noise), y, **method)
        assert_close(out.mean.flatten(), y)
        assert_close(out.cov.flatten(), torch.zeros_like(y), rtol=0, atol=1e-12)
        assert torch.autograd.grad(out.std.sum() + out.mean.sum(), y)[0].isfinite().all()


def outer(*vector):
    return double(vector)[:, None] * double(vector)


def autoregression(transition_matrix, shock, emission):
    return scalar_model(
        transition_matrix=transition_matrix,
        transition_cov=outer(*shock),
        emission_matrix=[emission],
        emission_cov=0.0,
    )


LAGS = [[0.5, 0.2, 0.1], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]]
# Each holds a model and its number of steps.
SINGULAR = {
    "known start": lambda: (velocity_model(initial_cov=0.0, transition_cov=outer(0, 1)), 5),
    "exact position": lambda: (velocity_model(emission_cov=0.0, transition_cov=outer(0, 1)), 9),
    "nearly so": lambda: (velocity_model(emission_cov=0.0, transition_cov=Diagonal([1e-30, 1])), 9),
    "decay without noise": lambda: (random_model().replace(transition_cov=0.0), 24),
    "one unknown": lambda: (
        random_model().replace(initial_cov=outer(0, 2, -1), transition_cov=0.0),
        8,
    ),
    "nothing unknown": lambda: (random_model().replace(initial_cov=0.0, transition_cov=0.0), 4),
    "shared sensor noise": lambda: (random_model().replace(emission_cov=outer(1, -2)), 6),
    "exact last components": lambda: (
        random_model().replace(emission_matrix=torch.eye(3)[1:], emission_cov=0.0),
        6,
    ),
    "ARMA": lambda: (autoregression(double(LAGS).T, (1, 0.4, 0.1), [1, 0, 0]), 36),
    "ARMA of lags": lambda: (autoregression(LAGS, (1, 0, 0), [1, 0.4, 0.1]), 36),
    "AR": lambda: (autoregression(LAGS, (1, 0, 0), [1, 0, 0]), 8),
    "constant": lambda: (
        velocity_model(transition_matrix=1.0, initial_cov=outer(1, 0), transition_cov=outer(1, 0)),
        5,
    ),
    "no memory": lambda: (
        random_model().replace(transition_matrix=0.0, transition_cov=outer(1, 2, 3)),
        4,
    ),
}
# Here, a change in a matrix raises the rank of a predicted covariance.
RANK_CAN_RISE = ("AR", "constant", "no memory")


@pytest.mark.parametrize("name", SINGULAR)
def test_singular_covariances(method, name):
    model, steps = SINGULAR[name]()
    model, leaves = differentiable(model.to(torch.float64))
    y = random_observations(steps, model.obs_dim, missing=0)
    y[2, 0] = NAN
    truth = dense(model, y)
    filtered, smoothed = (infer(model, y, **method) for infer in (kalman_filter, kalman_smoother))
    assert_matches(filtered, truth.filter)
    assert_matches(smoothed, truth.smoother)

    loss = smoothed.mean.sum() + smoothed.cov.sum() + smoothed.log_likelihood
    assert all(g.isfinite().all() for g in torch.autograd.grad(loss, leaves, retain_graph=True))
    if "form" in method:  # A factor cannot follow a change that raises its rank.
        leaves = [model.initial_mean, model.transition_matrix, model.emission_matrix]
    assert_gradients_match(filtered, truth.filter, leaves, 1e-6)
    if "form" not in method or name not in RANK_CAN_RISE:
        assert_gradients_match(smoothed, truth.smoother, leaves, 1e-6)


@pytest.mark.parametrize("name", ["exact position", "one unknown", "shared sensor noise", "ARMA"])
def test_singular_covariances_rounded_to_float32(method, name):
    model = SINGULAR[name]()[0].to(torch.float64)
    y = random_observations(12, model.obs_dim)
    out = kalman_smoother(model.to(torch.float32), y.float(), **method)
    assert_matches(out, dense(model, y).smoother, 1e-3)


def test_gradient_at_rank_loss_matches_finite_differences(method):
    def outputs(F, shock):
        model = velocity_model(
            transition_matrix=F, initial_cov=0.0, transition_cov=shock[:, None] * shock
        )
        out = kalman_smoother(model, double([0.3, -1.0, 0.5, 2.0, 1.0]), **method)
        return out.log_likelihood, out.mean, out.cov

    inputs = [double([[1.0, 1.0], [0.0, 1.0]]), double([0.0, 1.0])]
    assert torch.autograd.gradcheck(outputs, [x.requires_grad_() for x in inputs], fast_mode=True)


def test_integers_count_as_floats(method):
    integers = velocity_model(
        initial_mean=torch.tensor([1, 0]),
        initial_cov=torch.tensor([[3, 1], [1, 2]]),
        transition_matrix=torch.tensor([[1, 1], [0, 1]], dtype=torch.uint8),
        emission_cov=Diagonal(torch.tensor([2])),
    )
    y = torch.tensor([[1], [4], [2]])
    out = kalman_smoother(integers, y, **method)
    assert out.mean.dtype == torch.float32
    assert_matches(out, dense(integers, y).smoother, 1e-5)


@pytest.mark.parametrize("infer", [kalman_filter, kalman_smoother, torchkf.log_likelihood])
def test_breakdown_names_the_sequence_and_the_step(method, infer):
    # A noiseless sensor looks at a state that is known exactly.
    model = scalar_model(initial_cov=0.0, transition_cov=0.0, emission_cov=0.0)
    y = torch.full((2, 3, 5, 1), NAN, dtype=torch.float64)
    y[1, 2, 3] = 1.0
    with pytest.raises(torchkf.NumericalError, match=r"sequence \(1, 2\) at step 3.*Try"):
        infer(model, y, **method)


def test_the_largest_variance_switches_a_sensor_off(method):
    noise = TimeVarying(Diagonal(torch.tensor([1.0, torch.finfo(torch.float32).max])[:, None]))
    model = scalar_model().to(torch.float32).replace(emission_cov=noise)
    out = kalman_smoother(model, torch.tensor([2.0, 7.0]), **method)
    assert_close(out.mean.flatten(), torch.ones(2))


def test_overflow_is_a_breakdown(method):
    y = torch.full((30, 1), NAN)
    with pytest.raises(torchkf.NumericalError, match=r"at step 20.*float64"):
        kalman_filter(scalar_model(transition_matrix=10.0), y, **method)


def test_a_mean_that_overflowed_does_not_pass_as_a_gap(method):
    model = velocity_model(
        initial_mean=[1e300, -1e300], transition_matrix=1e10, emission_matrix=[[1.0, 1.0]]
    )
    with pytest.raises(torchkf.NumericalError, match="at step 1"):
        torchkf.log_likelihood(model, double([NAN, 1.0, 2.0]), **method)
