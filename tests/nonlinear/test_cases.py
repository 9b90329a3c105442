"""Faults that users have reported in other Kalman libraries, each as a kind."""

import math

import numpy as np
import pytest
import torch

import torchkf
from tests.nonlinear.models import F64, base, bent
from tests.oracle import assert_matches, dense, random_observations
from torchkf import Diagonal, NumericalError, TimeVarying
from torchkf.nonlinear import AngleResidual

NAN = math.nan


def close(actual, expected, tolerance=1e-6):
    assert actual.flatten().tolist() == pytest.approx(expected, abs=tolerance)


def test_one_missing_component_keeps_the_others(gaussian):
    model = base(emission=lambda z: torch.cat([z, z], -1), emission_cov=[[1, 0.5], [0.5, 1]])
    out = gaussian.filter(model, [[2, NAN]])
    close(
        torch.stack([out.mean[0, 0], out.variance[0, 0], out.log_likelihood]), [1, 0.5, -2.265512]
    )


@pytest.mark.parametrize("residual", [None, AngleResidual()])
def test_masked_values_reach_no_gradient(any_filter, residual):
    gradients = []
    for hidden in (NAN, math.inf, 0.0):
        torch.manual_seed(0)
        leaves = [torch.tensor([[1.0], [hidden], [3.0]]), torch.tensor(0.9), torch.tensor(1.0)]
        y, gain, noise = (leaf.requires_grad_() for leaf in leaves)
        model = base(
            emission=lambda z, gain=gain: gain * z, emission_cov=noise, emission_residual=residual
        )
        out = any_filter(model, y, [True, False, True])
        gradients.append(torch.autograd.grad(out.log_likelihood + out.mean.sum(), leaves))
    torch.testing.assert_close(gradients[1:], [gradients[0]] * 2, rtol=0, atol=0)
    assert gradients[0][0][1] == 0 and gradients[0][0][0] != 0


def test_padding_changes_nothing(gaussian):
    mean = torch.randn(3, dtype=F64, requires_grad=True)
    model, y = bent(initial_mean=mean), torch.randn(2, 7, 2, dtype=F64)
    padded = gaussian.smoother(model, y, torch.arange(7) < torch.tensor([[3], [7]]))
    alone = gaussian.smoother(model, y[0, :3])
    torch.testing.assert_close(
        (padded.mean[0, :3], padded.cov[0, :3], padded.log_likelihood[0]),
        (alone.mean, alone.cov, alone.log_likelihood),
    )
    torch.testing.assert_close(
        torch.autograd.grad(padded.log_likelihood[0], mean),
        torch.autograd.grad(alone.log_likelihood, mean),
    )


@pytest.mark.parametrize("entries", [[1, 100], [1, 100, 7]])
def test_time_varying_entries_act_at_their_step(gaussian, entries):
    model = base(transition_cov=TimeVarying(entries))
    close(gaussian.filter(model, [0, 0, 0]).variance, [0.5, 0.6, 0.990157])
    close(gaussian.smoother(model, [0, 0, 0]).variance, [0.399606, 0.596457, 0.990157])


def test_the_sampler_uses_the_same_entries():
    states, _ = torchkf.sample(base(transition_cov=TimeVarying([1, 100])), 3, shape=4000)
    assert states.diff(dim=1).var(0).flatten().tolist() == pytest.approx([1, 100], rel=0.1)


def test_a_number_multiplies_the_identity(gaussian):
    model = base(initial_mean=[0, 0], initial_cov=0, transition_cov=0.1, emission_cov=0.3)
    out = gaussian.filter(model, [[NAN, NAN], [0, 0]])
    close(out.predicted_cov[1], [0.1, 0, 0, 0.1])
    close(out.cov[1], [0.075, 0, 0, 0.075])


def test_a_vague_prior_in_float32(gaussian):
    close(gaussian.filter(base(initial_cov=1e8), torch.ones(1)).variance, [1], 1e-3)
    prior = 1e8 * torch.tensor([[1, 0.6], [0.6, 1]])
    model = base(initial_mean=[0, 0], initial_cov=prior, emission=lambda z: z[..., 1])
    out = gaussian.smoother(model, torch.ones(2))
    assert out.mean.dtype == torch.float32
    close(out.variance[:, 1], [2 / 3, 2 / 3], 1e-3)


def test_results_scale_with_the_units(any_filter):
    def run(unit):
        torch.manual_seed(1)
        inner, y = bent(), random_observations(2, 4, 2)
        model = inner.replace(
            initial_mean=inner.initial_mean * unit,
            transition=lambda z: inner.transition(z / unit) * unit,
            emission=lambda z: inner.emission(z / unit) * unit,
            **{
                name: getattr(inner, name) * unit**2
                for name in ("initial_cov", "transition_cov", "emission_cov")
            },
        )
        out = any_filter(model, y * unit)
        return out.mean / unit, out.cov / unit**2

    torch.testing.assert_close(run(1e-6), run(1.0))


def test_a_noiseless_sensor(gaussian):
    for job in (gaussian.filter, gaussian.smoother):
        out = job(base(emission_cov=0), [1, 2])
        close(out.mean, [1, 2])
        close(out.variance, [0, 0], 1e-12)


def test_gradients_at_rank_loss(gaussian):
    F = torch.tensor([[1, 1], [0, 1]], dtype=F64, requires_grad=True)
    model = torchkf.LinearGaussianSSM(
        initial_mean=[0.3, 1],
        initial_cov=0,
        transition_matrix=F,
        transition_cov=Diagonal([0, 1]),
        emission_matrix=[[1, 0]],
        emission_cov=1,
    )
    y = torch.randn(5, 1, dtype=F64)
    out, truth = gaussian.smoother(model, y), dense(model, y)
    assert_matches(out, truth.smoother)
    for name in ("log_likelihood", "mean", "cov"):
        gradients = [
            torch.autograd.grad(value.sum(), F, retain_graph=True)
            for value in (getattr(out, name), truth.smoother[name])
        ]
        torch.testing.assert_close(*gradients, msg=lambda text, name=name: f"{name}: {text}")


@pytest.mark.parametrize(
    ("F", "Q", "R"),
    [([[0.7, 1], [0, 0]], [[1, 0.5], [0.5, 0.25]], 0), ([[0.9, 0.3], [0.3, 0.2]], 0, 1)],
)
def test_smoothing_while_a_variance_decays_to_nothing(gaussian, F, Q, R):
    model = torchkf.LinearGaussianSSM(
        initial_mean=[1, 0],
        initial_cov=1,
        transition_matrix=F,
        transition_cov=Q,
        emission_matrix=[[1, 0]],
        emission_cov=R,
    )
    y = torch.randn(32, 1, dtype=F64)
    assert_matches(gaussian.smoother(model, y), dense(model, y).smoother, 1e-6)


def test_the_update_sees_the_transition_noise(gaussian):
    close(gaussian.filter(base(), [0, 0]).variance, [0.5, 0.6])


def test_angles_take_the_short_way(any_filter):
    degrees = AngleResidual(period=360)
    model = base(
        initial_mean=359,
        transition=lambda z: z % 360,
        emission=lambda z: z % 360,
        state_residual=degrees,
        emission_residual=degrees,
    )
    out, plain = (
        any_filter(model, [1, 2, 358]),
        torchkf.nonlinear.extended_filter(base(), [2, 3, -1]),
    )
    tolerance = 1e-3 if hasattr(any_filter, "func") else 0.4
    close(degrees(out.mean, 359 + plain.mean), [0] * 3, tolerance)
    close(out.variance - plain.variance, [0] * 3, tolerance)
    close(out.log_likelihood - plain.log_likelihood, [0], 3 * tolerance)


def test_smoothing_across_the_wrap(gaussian):
    degrees = AngleResidual([0], period=360)
    model = base(
        initial_mean=359,
        transition=lambda z: z % 360,
        state_residual=degrees,
        emission_residual=degrees,
    )
    out, plain = gaussian.smoother(model, [1, 2, 358]), gaussian.smoother(base(), [2, 3, -1])
    close(degrees(out.mean, 359 + plain.mean), [0] * 3, 1e-3)


def test_integers_and_masked_arrays_equal_floats(any_filter):
    floats = any_filter(base(initial_cov=[[2.0]]), torch.tensor([[1.0], [NAN], [3.0]], dtype=F64))
    torch.manual_seed(0)
    y = np.ma.masked_equal([1, 2, 3], 2)
    integers = any_filter(base(initial_cov=torch.tensor([[2]])), y)
    torch.testing.assert_close(vars(integers), vars(floats))


@pytest.mark.parametrize("shape", [(1, 1), (0, 3, 1), (2, 2, 1, 1)])
def test_one_step_and_an_empty_batch(any_filter, shape):
    out = any_filter(base(), torch.zeros(shape))
    assert out.cov.shape == (*shape, 1) and out.log_likelihood.shape == shape[:-2]


@pytest.mark.parametrize("shape", [(1, 1), (0, 3, 1)])
def test_smoothing_one_step_and_an_empty_batch(gaussian, shape):
    assert gaussian.smoother(base(), torch.zeros(shape)).mean.shape == shape


def test_nothing_observed(any_filter):
    out = any_filter(base(), [NAN] * 3)
    assert out.log_likelihood == 0
    assert out.variance.flatten().tolist() == pytest.approx([1, 2, 3], rel=0.45)


@pytest.mark.parametrize("name", ["transition", "emission"])
def test_a_function_that_returns_nan_is_not_a_gap(any_filter, name):
    poison = torch.tensor([[1.0], [NAN]])
    first = 1 if name == "transition" else 2
    model = base(**{name: lambda z, t: z * poison if t == first else z})
    with pytest.raises(NumericalError, match="in sequence 1 at step 2: "):
        any_filter(model, torch.zeros(2, 4, 1))


def test_a_smoother_and_a_step_name_the_breakdown(gaussian):
    model = base(emission=lambda z, t: z * NAN if t == 2 else z)
    with pytest.raises(NumericalError, match="in sequence 0 at step 2: "):
        gaussian.smoother(model, torch.zeros(4))
    with pytest.raises(NumericalError, match="in sequence 0 at step 2: "):
        gaussian.step(model, torchkf.Gaussian(0, 1), 0, t=2)


def test_no_value_is_read_on_the_host(any_filter):
    """The meta device holds no values, so reading one would fail."""
    with torch.device("meta"):
        noise = torch.eye(2, requires_grad=True)
        model = base(initial_mean=[0, 0], transition=torch.sin, transition_cov=noise)
        out = any_filter(model, torch.zeros(3, 2, 2))
    out.log_likelihood.sum().backward()
    assert out.mean.is_meta and noise.grad.shape == (2, 2)
