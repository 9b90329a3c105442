"""The unscented adapters against the installed pykalman."""

import numpy as np
import pykalman
import pytest
from numpy.testing import assert_allclose

from tests.compat.test_linear import UNSCENTED, assert_same, find, gappy
from torchkf.compat import pykalman as ours


def arguments(n):
    rng = np.random.default_rng(2)
    A = rng.normal(size=(n, n)) / n

    def transition(state, noise=0):
        return np.sin(A @ state + noise) + 0.5 * state + noise

    def observe(state, noise=(0, 0)):
        return [
            state[0] + np.cos(state[1]) / 4 + noise[0],
            state[-1] * (1 + noise[1] / 4) + noise[1],
        ]

    covs = [np.cov(rng.normal(size=(size, 20))) / 4 for size in (n, 2, n)]
    return transition, observe, covs[0], covs[1], rng.normal(size=n), covs[2]


@pytest.mark.parametrize("name", UNSCENTED)
@pytest.mark.parametrize("n", [2, 5])
def test_results_equal_pykalmans(name, n):
    """Its square-root class is wrong in general, so its additive one is the reference for ours."""
    given, y = arguments(n), gappy()
    mine, theirs = find(ours, name)(*given), find(pykalman, name.split(".")[-1])(*given)
    assert_same(mine.filter(y), theirs.filter(y))
    assert_same(mine.smooth(y), theirs.smooth(y))
    assert_same(mine.sample(5, random_state=1), theirs.sample(5, random_state=1))
    overrides = (lambda *given: sum(given) / 2, np.eye(n), None, 2 * np.eye(2))
    for rest in ([], [y[1]], [y[2]], [y[1], *overrides]):
        mean, cov = mine.filter_update(*given[4:], *rest)
        assert cov.shape == ((1, n, n) if name.startswith("sqrt") else (n, n))
        assert_same((mean, cov.reshape(n, n)), theirs.filter_update(*given[4:], *rest))


@pytest.mark.parametrize("name", UNSCENTED)
def test_defaults(name):
    mine, theirs = find(ours, name)(), find(pykalman, name)()
    assert_same(mine.smooth([0, 1, 2]), theirs.smooth([0, 1, 2]))


@pytest.mark.parametrize("name", UNSCENTED)
def test_a_list_has_one_function_for_each_step(name):
    shifts = [lambda *given, shift=shift: sum(given) + shift for shift in (1, 10)]
    for functions in (shifts, [[function] for function in shifts]):
        kf = find(ours, name)(functions)
        assert_allclose(kf.filter(np.ma.masked_all(3))[0].ravel(), [0, 1, 11], atol=1e-12)
    with pytest.raises(ValueError, match="transition_function must be given"):
        kf.filter_update([0], [[1]], 1)
    with pytest.raises(ValueError, match="transition_functions must have at least 3 entries"):
        kf.filter([1, 2, 3, 4])


def test_an_asymmetric_prior_is_read_as_pykalman_reads_it():
    given = (*arguments(2)[:5], [[1, 0.1], [-0.1, 1]])
    with pytest.warns(UserWarning, match="not symmetric"):
        mine = ours.UnscentedKalmanFilter(*given).smooth(gappy())
    assert_same(mine, pykalman.UnscentedKalmanFilter(*given).smooth(gappy()))
