"""The extended and unscented filters against filterpy, and against closed forms."""

import numpy as np
import pytest
import torch
from filterpy import kalman

from tests.nonlinear.models import F64, assert_same, base, bent
from tests.oracle import random_observations
from torchkf import Diagonal, NumericalError
from torchkf.nonlinear import (
    extended_filter,
    extended_smoother,
    unscented_filter,
    unscented_smoother,
)

POINTS = [(1.0, 2.0, 0.0), (1.0, 0.0, -2.0), (0.05, 2.0, 0.0), (1.3, 0.5, 1.0)]


def on_arrays(function):
    return lambda state, *_: function(torch.from_numpy(state)).numpy()


def start(peer, model):
    peer.x, peer.P = model.initial_mean.numpy(), model.initial_cov.numpy()
    peer.Q, peer.R = model.transition_cov.numpy(), model.emission_cov.numpy()
    return peer


@pytest.mark.cpu_only
def test_extended_against_filterpy():
    model, y = bent(), torch.randn(6, 2, dtype=F64)
    peer = start(kalman.ExtendedKalmanFilter(3, 2), model)

    def jacobian(function):
        return on_arrays(lambda state: torch.autograd.functional.jacobian(function, state))

    out, smoothed = extended_filter(model, y), extended_smoother(model, y)
    for t in range(6):
        if t:
            peer.F, mean = jacobian(model.transition)(peer.x), on_arrays(model.transition)(peer.x)
            cross = peer.P @ peer.F.T
            peer.predict()
            peer.x, gain = mean, cross @ np.linalg.inv(peer.P)
            change = gain @ (smoothed.mean[t].numpy() - mean)
            np.testing.assert_allclose(smoothed.mean[t - 1] - out.mean[t - 1], change, atol=1e-10)
        peer.update(y[t].numpy(), jacobian(model.emission), on_arrays(model.emission))
        np.testing.assert_allclose(out.mean[t], peer.x, atol=1e-10)
        np.testing.assert_allclose(out.cov[t], peer.P, atol=1e-10)


@pytest.mark.cpu_only
@pytest.mark.parametrize("form", ["additive", "sqrt"])
@pytest.mark.parametrize(("alpha", "beta", "kappa"), POINTS)
def test_unscented_against_filterpy(form, alpha, beta, kappa):
    model, y = bent(5, 2), torch.randn(6, 2, dtype=F64)
    points = kalman.MerweScaledSigmaPoints(5, alpha, beta, kappa)
    f, h = on_arrays(model.transition), on_arrays(model.emission)
    peer = start(kalman.UnscentedKalmanFilter(5, 2, 1.0, h, f, points), model)
    rows = []
    for t in range(6):
        if t:
            peer.predict()
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # the points that include Q
        peer.update(y[t].numpy())
        rows.append((peer.x, peer.P, peer.log_likelihood))
    means, covs, terms = map(np.array, zip(*rows, strict=True))

    options = {"form": form, "alpha": alpha, "beta": beta, "kappa": kappa}
    out, smoothed = unscented_filter(model, y, **options), unscented_smoother(model, y, **options)
    ours = (out.mean, out.cov, out.step_log_likelihood, smoothed.mean, smoothed.cov)
    theirs = (means, covs, terms, *peer.rts_smoother(means, covs)[:2])
    for actual, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-8)


@pytest.mark.parametrize(("alpha", "beta", "kappa"), POINTS)
@pytest.mark.parametrize("job", [unscented_filter, unscented_smoother])
def test_square_root_equals_additive_with_gaps(job, alpha, beta, kappa):
    # With so little noise, the subtracted term is larger than the noise beside it.
    model, y = bent(5, 2, transition_cov=1e-4), random_observations(3, 5, 2)
    model = model.replace(initial_cov=model.initial_cov / 10)
    options = {"alpha": alpha, "beta": beta, "kappa": kappa}
    assert_same(job(model, y, form="sqrt", **options), job(model, y, **options))


@pytest.mark.parametrize("form", ["additive", "augmented", "sqrt"])
def test_an_indefinite_covariance_is_reported(form):
    model = base(transition=torch.square, transition_cov=0.01)
    with pytest.raises(NumericalError, match=r"at step 1: .*a larger beta or kappa"):
        unscented_filter(
            model,
            [None, None, 1.0],
            form=form,
            beta=0.0,
            kappa=-0.9 if form != "augmented" else -1.9,
        )


@pytest.mark.parametrize(
    ("job", "options"), [(extended_smoother, {}), (unscented_smoother, {"form": "augmented"})]
)
def test_noise_as_an_argument_of_any_size(job, options):
    G, D = torch.randn(1, 2, dtype=F64), torch.randn(3, 2, dtype=F64)
    y = random_observations(2, 4, 2)
    inside = base(
        initial_mean=[0, 1],
        transition=lambda state, noise: 0.9 * state + noise @ G,
        transition_cov=Diagonal([2.0]),
        emission=lambda state, noise: state + noise @ D,
        emission_cov=torch.eye(3),
    )
    outside = base(
        initial_mean=[0, 1],
        transition=lambda state: 0.9 * state,
        transition_cov=2 * G.T @ G,
        emission_cov=D.T @ D,
    )
    assert_same(job(inside, y, **options), extended_smoother(outside, y))


def test_augmented_points_see_the_curvature_in_the_noise():
    model = base(transition=lambda state, noise: state + noise**2, transition_cov=Diagonal([0.5]))
    out = unscented_filter(model, [None, None], form="augmented", beta=0.0, kappa=1.0)
    assert (out.mean[1].item(), out.variance[1].item()) == pytest.approx((0.5, 1 + 2 * 0.5**2))
