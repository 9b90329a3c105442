"""The ensemble and particle filters against exact answers."""

import math

import pytest
import torch

import torchkf
from tests.nonlinear.models import F64, assert_same, base, bent
from tests.oracle import assert_matches, dense, random_model, random_observations
from torchkf import Diagonal, NumericalError
from torchkf.nonlinear import (
    NonlinearSSM,
    ensemble_filter,
    ensemble_marginals,
    gaspari_cohn,
    particle_filter,
)

FILTERS = [(ensemble_filter, "members"), (particle_filter, "particles")]


@pytest.mark.parametrize(("job", "size"), FILTERS)
@pytest.mark.parametrize("diagonal", [False, True])
def test_converges_to_the_exact_filter(job, size, diagonal):
    model = random_model(2, 2, batch=(2,), steps=4, controls=1, diagonal=diagonal)
    u = torch.randn(2, 4, 1, dtype=F64)
    y = torchkf.sample(model, 4, controls=u).observations + 0 * random_observations(2, 4, 2)
    assert_matches(job(model, y, None, u, **{size: 20_000}), dense(model, y, u).filter, 0.1)


@pytest.mark.parametrize(
    ("job", "options"),
    [
        (ensemble_filter, {"members": 20_000}),
        (particle_filter, {"particles": 50_000, "resample_below": 1}),
    ],
)
def test_gradients_converge_too(job, options):
    leaves = [torch.tensor(value, dtype=F64, requires_grad=True) for value in (0.9, 0.1, 1.0, 0.0)]
    gain, q, r, mean = leaves
    model = torchkf.LinearGaussianSSM(
        initial_mean=mean,
        initial_cov=1,
        transition_matrix=gain,
        transition_cov=q,
        emission_matrix=1,
        emission_cov=r,
    )
    y = torch.tensor([[2.0], [1.5], [math.nan], [0.0], [1.0]], dtype=F64)
    totals = job(model, y, **options).log_likelihood, dense(model, y).log_likelihood
    gradients = [torch.autograd.grad(total, leaves, retain_graph=True) for total in totals]
    torch.testing.assert_close(*gradients, rtol=0.05, atol=0.04)


@pytest.mark.parametrize("job", [ensemble_filter, particle_filter])
def test_a_generator_is_the_only_source_of_randomness(job, device):
    model, y = bent(), random_observations(2, 4, 2)
    runs = [job(model, y, generator=torch.Generator(device).manual_seed(s)) for s in (1, 1, 2)]
    assert_same(runs[0], runs[1], 0)
    assert not torch.equal(runs[0].mean, runs[2].mean)


def test_the_likelihood_estimate_is_unbiased():
    y = torch.tensor([[1.0], [-1.0], [2.0], [0.5]])
    exact = torchkf.nonlinear.extended_filter(base(), y).log_likelihood
    out = particle_filter(base(), y.expand(20_000, 4, 1), particles=5, resample_below=0.8)
    assert (out.log_likelihood - exact).exp().mean().item() == pytest.approx(1, abs=0.03)


def test_resampling_keeps_the_particles_alive():
    y = torchkf.sample(base(), 40).observations.float()
    never, often = (particle_filter(base(), y, resample_below=share) for share in (0, 0.5))
    assert never.effective_size[-1] < 5 and often.effective_size.median() > 200
    torch.testing.assert_close(often.weights @ often.particles, often.mean[-1])


def test_a_subclass_gives_counts_with_gaps():
    class Counts(NonlinearSSM):
        def emission_distribution(self, state, t=0, control=None):
            return torch.distributions.Poisson(state.exp().expand(*state.shape[:-1], 2))

    model = Counts(
        initial_mean=0,
        initial_cov=1,
        transition=torch.sin,
        transition_cov=1,
        emission=lambda state: torch.cat([state, state], -1),
        emission_cov=1,
    )
    out = particle_filter(model, [[3, math.nan]], particles=50_000)
    grid = torch.linspace(-6, 6, 2001)
    joint = (3 * grid - grid.exp() - grid**2 / 2).exp() / 6 / math.sqrt(2 * math.pi) * 0.006
    assert out.log_likelihood.item() == pytest.approx(joint.sum().log().item(), abs=0.02)
    assert out.mean.item() == pytest.approx((joint @ grid / joint.sum()).item(), abs=0.02)


def test_noise_as_an_argument():
    model = base(transition=lambda state, noise: state + 2 * noise, transition_cov=[[0.25]])
    assert particle_filter(model, [0, 0], particles=20_000).variance[1].item() == pytest.approx(
        0.6, abs=0.03
    )
    model = model.replace(emission=lambda state, noise: state + 2 * noise, emission_cov=[[0.25]])
    assert ensemble_filter(model, [0, 0], members=20_000).variance[1].item() == pytest.approx(
        0.6, abs=0.03
    )
    with pytest.raises(ValueError, match="emission must have additive noise"):
        particle_filter(model, [0, 0])


def test_a_noiseless_sensor():
    out = ensemble_filter(base(emission_cov=0), [1, 2])
    assert (out.mean.flatten().tolist(), out.variance.max()) == (
        pytest.approx([1, 2]),
        pytest.approx(0, abs=1e-9),
    )
    with pytest.raises(NumericalError, match="at step 0: no particle"):
        particle_filter(base(emission_cov=0), [1, 2])


def test_a_vague_ensemble_in_float32():
    out = ensemble_filter(base(initial_cov=1e8), torch.ones(1), members=20_000)
    assert out.variance.item() == pytest.approx(1, abs=0.05)


def test_inflation_acts_only_where_something_is_observed():
    out = ensemble_filter(base(transition_cov=0), [math.nan, 1], members=20_000, inflation=2)
    assert out.variance.flatten().tolist() == pytest.approx([1, 0.8], abs=0.04)
    assert out.mean[1].item() == pytest.approx(0.8, abs=0.02)


def test_wide_observations_and_marginals_give_the_same_numbers():
    model, y = base(initial_mean=torch.zeros(40, dtype=F64)), random_observations(2, 3, 40)
    ones = torch.ones(40, 40)

    def run(job, **options):
        torch.manual_seed(1)
        return job(model, y, members=8, inflation=1.1, **options)

    in_ensemble_space, marginals = run(ensemble_filter), run(ensemble_marginals)
    assert_same(in_ensemble_space, run(ensemble_filter, localization=(ones, ones)))
    for name in ("mean", "variance", "log_likelihood"):
        torch.testing.assert_close(getattr(marginals, name), getattr(in_ensemble_space, name))


def test_localization_rescues_a_small_ensemble():
    n = 40
    model = base(
        initial_mean=torch.zeros(n),
        transition=lambda z: 0.6 * z + 0.35 * z.roll(1, -1),
        emission_cov=Diagonal(torch.full((n,), 0.2)),
    )
    states, y = torchkf.sample(model, 20)
    gap = (torch.arange(n) - torch.arange(n)[:, None]).abs()
    taper = gaspari_cohn(torch.minimum(gap, n - gap), 3)

    def error(job, **options):
        return (job(model, y, **options).mean - states).square().mean().sqrt()

    best = error(torchkf.nonlinear.extended_filter)
    assert error(ensemble_marginals, members=12, localization=(taper, taper)) < 1.15 * best
    assert error(ensemble_marginals, members=12) > 2 * best


def test_the_taper_matches_its_published_polynomial():
    r = torch.linspace(1, 2, 9, dtype=F64)
    far = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r)
    torch.testing.assert_close(gaspari_cohn(1.5 * r, 3), far)
    assert gaspari_cohn([0, 0.5, -0.5, 7], 2).tolist() == pytest.approx(
        [1, 0.6848958, 0.6848958, 0]
    )
