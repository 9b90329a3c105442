import math

import pytest
import torch
from torch.testing import assert_close

from torchkf.nn.ouala_networks import BilinearDynamics, ForecastVariance, PatchRecombiner


def logistic(integrator, step):
    """dz/dt = z (1 - z)."""
    dynamics = BilinearDynamics(1, integrator=integrator, step=step).double().requires_grad_(False)
    dynamics.rate.zero_()
    dynamics.factors.weight.copy_(torch.tensor([[1.0], [-1.0]]))
    dynamics.factors.bias.copy_(torch.tensor([0.0, 1.0]))
    dynamics.mix.fill_(1)
    return dynamics


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("rk4", 4)])
def test_the_integrators_have_their_order(integrator, order):
    def error(step):
        exact = 1 / (1 + 3 * math.exp(-step))
        return abs(logistic(integrator, step)(torch.tensor([0.25]).double()).item() - exact)

    assert math.log2(error(0.1) / error(0.05)) == pytest.approx(order + 1, abs=0.1)


def test_it_learns_the_lorenz_equations():
    def lorenz(state):
        x, y, z = (10 * state).unbind(-1)
        return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], -1) / 100

    dynamics, states = BilinearDynamics(3, products=4), torch.randn(200, 3)
    optimizer = torch.optim.LBFGS(
        dynamics.parameters(), max_iter=200, line_search_fn="strong_wolfe"
    )

    def closure():
        optimizer.zero_grad()
        loss = (dynamics.derivative(states) - lorenz(states)).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    far = 3 * torch.randn(50, 3)
    assert_close(dynamics.derivative(far), lorenz(far), atol=0.05, rtol=0)


def test_rk4_starts_at_the_decay_too():
    dynamics = BilinearDynamics(2, integrator="rk4", step=0.1, decay=[0.8, 0.95])
    assert_close(dynamics(torch.ones(2)), torch.tensor([0.8, 0.95]))


def test_forecast_variances_use_both_inputs_and_grow_at_most_linearly():
    network = ForecastVariance(3, torch.ones(2)).requires_grad_(False)
    for parameter in network.network.parameters():
        parameter.normal_()
    mean, variance = torch.randn(3), torch.rand(2)
    by_mean, by_variance = torch.autograd.functional.jacobian(network, (mean, variance))
    assert by_mean.abs().max() > 0
    assert by_variance[0, 1] != 0
    for _ in range(200):
        variance = network(100 * torch.randn(3), variance)
    assert ((variance > 0) & (variance < 200 * math.exp(4))).all()


def test_the_recombiner_starts_as_the_identity_and_reaches_its_radius():
    recombiner, maps = PatchRecombiner(), torch.rand(3, 2, 13, 13) + 0.1
    assert_close(recombiner(*maps), (maps[0], maps[1]))
    for parameter in recombiner.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    recombiner(*maps.requires_grad_())[0][0, 6, 6].backward()
    reached = maps.grad.abs().sum((0, 1)).nonzero()
    assert (reached - 6).abs().max() == recombiner.radius


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BilinearDynamics(0), "state_dim"),
        (lambda: BilinearDynamics(2, integrator="heun"), "integrator"),
        (lambda: BilinearDynamics(2, decay=1.0), "decay must be in"),
        (lambda: BilinearDynamics(2, decay=[0.5] * 3), "decay must broadcast"),
        (lambda: BilinearDynamics(2, step=0), "step"),
        (lambda: BilinearDynamics(2)(torch.ones(3)), "state must have shape"),
        (lambda: ForecastVariance(2, torch.zeros(2)), "stationary_variance"),
        (lambda: ForecastVariance(2, torch.ones(2))(torch.ones(2), torch.ones(1)), "variance must"),
        (lambda: PatchRecombiner()(*torch.ones(2, 4, 4), torch.ones(4, 5)), "share a shape"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
