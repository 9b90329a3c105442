"""Discretisation against SciPy's quadrature and textbook formulas."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec
from scipy.linalg import expm
from torch.testing import assert_close

import torchkf
from torchkf import TimeVarying, models

REST = {"initial_mean": 0.0, "initial_cov": 1.0, "emission_matrix": 1.0, "emission_cov": 1.0}


def double(*shape):
    return torch.randn(*shape, dtype=torch.float64)


@pytest.mark.cpu_only
def test_equals_quadrature():
    A, root, b, B = double(3, 3), double(3, 2), double(3), double(3, 2)
    times, C = [0.0, 0.0, 0.01, 0.7, 3.0], root @ root.T
    model = models.continuous_time(
        drift_matrix=A, diffusion_cov=C, drift_offset=b, control_matrix=B, times=times, **REST
    )
    A, C = A.numpy(), C.numpy()
    for t, h in enumerate(np.diff(times)):
        integral = quad_vec(lambda s: expm(A * s), 0, h)[0]
        expected = {
            "transition_matrix": expm(A * h),
            "transition_cov": quad_vec(lambda s: expm(A * s) @ C @ expm(A * s).T, 0, h)[0],
            "transition_offset": integral @ b.numpy(),
            "control_matrix": integral @ B.numpy(),
        }
        for name, value in expected.items():
            np.testing.assert_allclose(getattr(model, name).values[t], value, rtol=1e-9)


def test_stiff_systems_and_long_gaps():
    rates = torch.tensor([1e3, 1e-2], dtype=torch.float64)
    steps = torch.tensor([1e-9, 1.0, 1e6], dtype=torch.float64)
    model = models.continuous_time(drift_matrix=-rates.diag(), diffusion_cov=2, step=steps, **REST)
    expected = -torch.expm1(-2 * steps.outer(rates)) / rates
    assert_close(model.transition_cov, expected.diag_embed(), rtol=1e-8, atol=0)


def test_gradients_match_finite_differences():
    def parameters(A, root, times):
        model = models.continuous_time(
            drift_matrix=A, diffusion_cov=root @ root.T, times=times, **REST
        )
        return model.transition_matrix.values, model.transition_cov.values

    for A in (double(2, 2), 0 * double(2, 2)):
        inputs = [x.requires_grad_() for x in (A, double(2, 2), double(2, 3).abs().cumsum(-1))]
        assert torch.autograd.gradcheck(parameters, inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("make", "order"), [(models.constant_velocity, 2), (models.constant_acceleration, 3)]
)
@pytest.mark.parametrize("timing", [{"step": 0.3}, {"times": [[0, 1e-6, 5], [1, 1, 2]]}])
def test_kinematic_models_integrate_white_noise(make, order, timing):
    size = 2 * order
    model = make(2, intensity=0.7, emission_cov=1, initial_cov=1, **timing)
    expected = models.continuous_time(
        drift_matrix=np.eye(size, k=2),
        diffusion_cov=torchkf.Diagonal([0] * (size - 2) + [0.7] * 2),
        **timing,
        **REST | {"emission_matrix": np.eye(2, size)},
    )
    leaves = [torch.utils._pytree.tree_leaves(m) for m in (model, expected)]
    assert_close(*leaves, rtol=1e-12, atol=0)


def test_the_dtype_follows_the_arguments_or_else_y():
    times = 1_700_000_000_000_000_000 + np.arange(3)
    plain = models.constant_velocity(times=times, emission_cov=1, initial_cov=1)
    assert plain.transition_matrix.values[:, 0, 1].tolist() == [1, 1]
    for dtype in (torch.float32, torch.float64):
        assert torchkf.kalman_filter(plain, torch.ones(3, dtype=dtype)).mean.dtype == dtype
        noise = torch.ones(1, 1, dtype=dtype)
        model = models.constant_velocity(times=times / 1e9, emission_cov=noise, initial_cov=1)
        assert model.transition_cov.values.dtype == dtype


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 2, 1]}, r"times must be sorted, got a fall after \(1,\)"),
        ({"times": [0, torch.nan]}, "times must be finite"),
        ({"times": [0, 1], "step": 1}, "one of step and times"),
        ({"step": -1}, "step must be positive"),
        ({"diffusion_cov": -1}, "diffusion_cov must be"),
        ({"drift_matrix": [[1, 2]]}, "drift_matrix must have shape"),
        ({"drift_matrix": TimeVarying([1, 2])}, "drift_matrix must be constant"),
        ({"transition_cov": 1}, "follows from diffusion_cov"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        models.continuous_time(**{"drift_matrix": -1, "diffusion_cov": 1} | REST | arguments)
