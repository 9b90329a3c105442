import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from torchkf.nn.ouala import OualaKalmanLayer

VARIANCES, RESIDUAL, NOISE, DECAY = [4.0, 1.0], 0.25, 0.125, 0.75
either_covariance = pytest.mark.parametrize("covariance", ["eof", "pixel"])


def make_layer(*batch, jolt=0.0, **options):
    layer = OualaKalmanLayer(
        torch.linalg.qr(torch.randn(*batch, 5, 2)).Q,
        variances=VARIANCES,
        residual_variance=RESIDUAL,
        noise_variance=NOISE,
        decay=DECAY,
        **options,
    ).double()
    for parameter in layer.parameters():
        parameter.data += jolt * torch.randn_like(parameter)
    return layer


def gappy(*shape):
    return torch.randn(*shape, 5).double().masked_fill(torch.rand(*shape, 5) < 0.4, torch.nan)


def condition(mean, cov, rows, y):
    """The dense posterior of a Gaussian whose components `rows` are observed in noise."""
    rows, y = rows[~y.isnan()], y[~y.isnan()]
    S = cov[rows][:, rows] + NOISE * torch.eye(len(y))
    gain = cov[:, rows] @ S.inverse()
    log_density = MultivariateNormal(mean[rows], S).log_prob(y) if len(y) else 0.0
    return mean + gain @ (y - mean[rows]), cov - gain @ cov[rows], log_density


@either_covariance
def test_the_untrained_layer_is_the_dense_recursion(covariance, backend):
    layer, y = make_layer(covariance=covariance, backend=backend), gappy(6)
    y[3] = torch.nan
    out = layer(y)

    W, eye = layer.basis * torch.tensor(VARIANCES).sqrt(), torch.eye(5).double()
    in_eofs = covariance == "eof"
    stationary = torch.ones(2).double() if in_eofs else W.square().sum(1) + RESIDUAL
    mean, variance, total = 0 * stationary, stationary, 0
    for t in range(6):
        if in_eofs:  # the joint Gaussian of the coefficients and the field
            lift = torch.cat([eye[:2, :2], W])
            cov = lift @ variance.diag() @ lift.T + torch.block_diag(
                0 * eye[:2, :2], RESIDUAL * eye
            )
            mean, cov, term = condition(lift @ mean, cov, torch.arange(2, 7), y[t])
        else:
            mean, cov, term = condition(mean, variance.diag(), torch.arange(5), y[t])
        expected = mean[-5:], cov.diagonal()[-5:]
        assert_close((out.mean[t], out.variance[t]), expected, atol=1e-5, rtol=1e-5)
        mean = DECAY * (mean[:2] if in_eofs else layer.basis @ layer.basis.T @ mean)
        variance = DECAY**2 * cov.diagonal()[: len(mean)] + (1 - DECAY**2) * stationary
        total += term
    assert_close(out.log_likelihood, total, atol=1e-5, rtol=1e-5)


@either_covariance
def test_gradients_reach_every_parameter_and_match_finite_differences(covariance):
    layer, y = make_layer(jolt=0.1, covariance=covariance, integrator="rk4"), gappy(2, 4)
    names, parameters = zip(*layer.named_parameters(), strict=True)

    def outputs(*values):
        out = torch.func.functional_call(layer, dict(zip(names, values, strict=True)), (y,))
        return out.mean.sum() + out.std.sum() + out.log_likelihood.sum()

    assert all(g.abs().max() > 0 for g in torch.autograd.grad(outputs(*parameters), parameters))
    assert torch.autograd.gradcheck(outputs, parameters, fast_mode=True)


@either_covariance
def test_masks_resuming_and_causality(covariance):
    layer, y = make_layer(jolt=0.1, covariance=covariance), gappy(3, 7)
    whole = layer(y)
    assert_close(layer(y.nan_to_num(1e6), ~y.isnan()).mean, whole.mean)
    first = layer(y[:, :4])
    second = layer(y[:, 4:], state=first.last)
    assert_close(torch.cat([first.mean, second.mean], 1), whole.mean)
    assert_close(first.log_likelihood + second.log_likelihood, whole.log_likelihood)


@either_covariance
def test_leading_axes_of_the_basis_are_independent_filters(covariance):
    layers, y = make_layer(3, jolt=0.1, covariance=covariance), gappy(2, 3, 4)
    single = make_layer(covariance=covariance)
    single.load_state_dict({name: value[1] for name, value in layers.state_dict().items()})
    assert_close(layers(y).mean[:, 1], single(y[:, 1]).mean)
    assert_close(layers(y).log_likelihood[:, 1], single(y[:, 1]).log_likelihood)


@either_covariance
def test_unstable_dynamics_stay_finite_through_a_long_gap(covariance):
    layer, y = make_layer(jolt=1.0, covariance=covariance).float(), gappy(60).float()
    y[2:-1] = torch.nan
    out = layer(y)
    assert out.mean.isfinite().all()
    assert out.std.isfinite().all()


def test_training_on_gappy_sequences_finds_a_rotation():
    layer = make_layer()
    turn = 0.95 * torch.linalg.matrix_exp(torch.tensor([[0.0, -0.5], [0.5, 0.0]]).double())
    states = [torch.randn(64, 2).double()]
    for _ in range(5):
        states.append(states[-1] @ turn.T + 0.3 * torch.randn(64, 2))
    W = layer.basis * layer.scales
    y = torch.stack(states, 1) @ W.T + 0.2 * gappy(64, 6)

    optimizer = torch.optim.Adam(layer.parameters(), 0.04)
    for _ in range(40):
        optimizer.zero_grad()
        (-layer(y).log_likelihood.mean()).backward()
        optimizer.step()
    error = layer.predict(states[0] @ W.T) - states[0] @ turn.T @ W.T
    assert error.square().mean().sqrt() < 0.15


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: OualaKalmanLayer(torch.ones(2, 5)), "basis must have shape"),
        (lambda: OualaKalmanLayer(torch.ones(5, 2)), "orthonormal"),
        (lambda: OualaKalmanLayer(torch.eye(2), variances=[1.0, 0.0]), "variances must be in"),
        (lambda: make_layer(covariance="full"), "covariance"),
        (lambda: make_layer()(torch.ones(3, 4)), "y must have shape"),
        (lambda: make_layer(3)(gappy(2, 4)), "must broadcast"),
        (
            lambda: make_layer()(gappy(2), state=make_layer(covariance="pixel")(gappy(2)).last),
            "state",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
