"""What the extended and unscented filters share: exactness, gradients and streaming."""

import pytest
import torch
from torch.utils import _pytree as pytree

from tests.nonlinear.models import F64, base, bent, covariance
from tests.oracle import assert_matches, dense, random_model, random_observations
from torchkf import Diagonal, Gaussian, TimeVarying
from torchkf.nonlinear import extended_step, unscented_step

LINEAR = {
    "partly broadcast": {"batch": (2, 1)},
    "time-varying, diagonal": {"batch": (2,), "steps": 4, "diagonal": True, "controls": 2},
    "wide": {"n": 1, "m": 35, "diagonal": True},
}


@pytest.mark.parametrize("case", LINEAR)
def test_exact_on_linear_models_with_gradients(gaussian, case):
    model = random_model(**LINEAR[case])
    y = random_observations(2, 4, model.obs_dim)
    u = None if model.control_matrix is None else torch.randn(2, 4, 2, dtype=F64)
    leaves = [x.requires_grad_() for x in pytree.tree_leaves((model, y, u)) if x is not None]
    truth = dense(model, y, u)
    assert_matches(gaussian.filter(model, y, None, u), truth.filter)
    result = gaussian.smoother(model, y, None, u)
    assert_matches(result, truth.smoother)
    weights = [torch.randn_like(value) for value in truth.smoother.values()]
    torch.testing.assert_close(
        torch.autograd.grad([getattr(result, name) for name in truth.smoother], leaves, weights),
        torch.autograd.grad(list(truth.smoother.values()), leaves, weights),
        rtol=1e-7,
        atol=1e-7,
    )


def test_gradients_of_a_nonlinear_model(gaussian):
    model, y = bent(), random_observations(2, 3, 2)

    def outputs(gain, P, Q, R):
        changed = model.replace(
            transition=lambda state: model.transition(gain * state),
            initial_cov=P @ P.T,
            transition_cov=Q @ Q.T,
            emission_cov=R @ R.T,
        )
        return tuple(vars(gaussian.smoother(changed, y)).values())

    inputs = [torch.ones(3, dtype=F64), covariance(3, 0.5), covariance(3, 0.5), covariance(2)]
    assert torch.autograd.gradcheck(outputs, [x.requires_grad_() for x in inputs], fast_mode=True)


def test_stepping_equals_the_filter(gaussian):
    inner = bent()
    model = inner.replace(
        transition=lambda state, t, control: inner.transition(state) + control * (t + 1),
        emission=lambda state, control, t: inner.emission(state + control) - t,
        transition_cov=TimeVarying(Diagonal(torch.rand(3, 3, dtype=F64) + 0.1)),
        emission_cov=TimeVarying(torch.tensor([1.0, 2.0, 3.0, 4.0])),
    )
    y, u = torch.randn(2, 4, 2, dtype=F64), torch.randn(2, 4, 1, dtype=F64)
    mask = torch.rand(2, 4, 2) < 0.7
    mask[:, 2] = False
    whole = gaussian.filter(model, y, mask, u)
    state = None
    for t in range(4):
        state, term = gaussian.step(
            model,
            state,
            None if t == 2 else y[:, t],
            mask[:, t],
            control=u[:, t - 1],
            t=t,
            emission_control=u[:, t],
        )
        torch.testing.assert_close(
            (state.mean, state.cov, term),
            (whole.mean[:, t], whole.cov[:, t], whole.step_log_likelihood[:, t]),
        )


@pytest.mark.parametrize(
    ("step", "options"), [(extended_step, {}), (unscented_step, {"form": "sqrt"})]
)
def test_a_factor_keeps_what_a_covariance_would_lose(step, options):
    factor = torch.tensor([[1, 0], [1, 1e-9]], dtype=F64)
    model = base(initial_mean=[0, 0], transition_cov=0)
    state, _ = step(model, Gaussian([0, 0], factor=factor), None, **options)
    spread = (state.factor[1] - state.factor[0]).norm()
    assert spread.item() == pytest.approx(1e-9, rel=1e-4)


def test_time_and_controls_reach_the_functions_at_their_step(gaussian):
    model = base(
        initial_cov=0,
        transition_cov=0,
        transition=lambda state, t, control: state + 10 * t + control,
        emission=lambda state, t, control: state + 100 * t - control,
    )
    out = gaussian.filter(model, [-1.0, 99.0, 209.0], controls=[1.0, 2.0, 4.0])
    assert out.mean.flatten().tolist() == [0, 1, 13]
    assert out.log_likelihood.item() == pytest.approx(3 * -0.9189385)


def test_a_module_learns_and_runs_in_inference_mode(gaussian):
    network = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2))
    model, y = base(initial_mean=[0, 0], transition=network), torch.randn(3, 4, 2)
    out = gaussian.smoother(model, y)
    out.log_likelihood.sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in network.parameters())
    with torch.inference_mode(), torch.autocast(y.device.type, torch.bfloat16):
        torch.testing.assert_close(gaussian.smoother(model, y).mean, out.mean)
    assert gaussian.filter(model, y.double()).mean.dtype == F64


def test_per_sequence_tensors_inside_a_function_broadcast(gaussian):
    gains, y = torch.tensor([[0.5], [-0.9]]), torch.randn(2, 3, 1)
    together = gaussian.smoother(base(transition=lambda state: torch.sin(gains * state)), y)
    alone = gaussian.smoother(base(transition=lambda state: torch.sin(-0.9 * state)), y[1])
    torch.testing.assert_close(together.mean[1], alone.mean)


def test_function_transforms(gaussian):
    def total(variance, y):
        return gaussian.filter(base(transition=torch.sin, emission_cov=variance), y).log_likelihood

    variance, y = torch.tensor(0.7, requires_grad=True), torch.randn(2, 2, 1)
    each = torch.func.vmap(torch.func.grad(total), (None, 0))(variance.detach(), y)
    torch.testing.assert_close(
        each.sum(), torch.autograd.grad(total(variance, y).sum(), variance)[0]
    )
