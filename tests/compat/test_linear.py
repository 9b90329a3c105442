"""The linear adapters against the installed pykalman, and the MATLAB results that it ships."""

import copy
import inspect
import pickle

import numpy as np
import pykalman
import pykalman.sqrt
import pytest
from numpy.testing import assert_allclose
from pykalman.datasets import load_robot

import torchkf
from torchkf.compat import pykalman as ours
from torchkf.compat.pykalman.base import NAMES

LINEAR = ["KalmanFilter", "sqrt.CholeskyKalmanFilter", "sqrt.BiermanKalmanFilter"]
UNSCENTED = [
    "UnscentedKalmanFilter",
    "AdditiveUnscentedKalmanFilter",
    "sqrt.AdditiveUnscentedKalmanFilter",
]


def find(package, name):
    return getattr(package.sqrt if name.startswith("sqrt.") else package, name.split(".")[-1])


def assert_same(actual, expected, tolerance=1e-8):
    for left, right in zip(actual, expected, strict=True):
        assert isinstance(left, np.ndarray) and left.shape == right.shape
        assert_allclose(left, right, rtol=tolerance, atol=tolerance)


def random_arguments(steps=None, seed=0):
    """Parameters for 3 states and 2 sensors. With `steps`, matrices and offsets vary in time."""
    rng, time = np.random.default_rng(seed), () if steps is None else (steps,)
    return {
        "transition_matrices": 0.5 * rng.normal(size=(*time, 3, 3)),
        "observation_matrices": rng.normal(size=(*time, 2, 3)),
        "transition_covariance": np.cov(rng.normal(size=(3, 9))),
        "observation_covariance": np.cov(rng.normal(size=(2, 9))),
        "transition_offsets": rng.normal(size=(*time, 3)),
        "observation_offsets": rng.normal(size=(*time, 2)),
        "initial_state_mean": rng.normal(size=3),
        "initial_state_covariance": np.cov(rng.normal(size=(3, 9))),
    }


def gappy(steps=12, partly=True):
    y = np.ma.array(np.random.default_rng(1).normal(size=(steps, 2)))
    y[[0, 4, -1]] = np.ma.masked
    if partly:
        y[2, 1] = np.ma.masked
    return y


@pytest.mark.parametrize("name", LINEAR + UNSCENTED)
def test_signatures_attributes_and_pickling(name):
    mine, theirs = find(ours, name), find(pykalman, name)

    def positional(function):
        parameters = inspect.signature(function).parameters.values()
        return [(p.name, p.default) for p in parameters if p.kind != p.KEYWORD_ONLY]

    for method in ["__init__", *(method for method in dir(theirs) if method[0] != "_")]:
        assert positional(getattr(mine, method)) == positional(getattr(theirs, method)), method
    arguments = {"initial_state_mean": [0, 1], "n_dim_obs": 2}
    public = {key: value for key, value in vars(theirs(**arguments)).items() if key[0] != "_"}
    kf = mine(**arguments)
    assert vars(kf) == public | {"partial_observations": False}
    assert_same(pickle.loads(pickle.dumps(kf)).smooth(gappy()), kf.smooth(gappy()), 0)


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("entries", [None, 15])
def test_results_equal_pykalmans(name, entries):
    arguments, y = random_arguments(entries), gappy()
    mine, theirs = find(ours, name)(**arguments), pykalman.KalmanFilter(**arguments)
    assert_same(mine.filter(y), theirs.filter(y))
    assert_same(mine.smooth(y), theirs.smooth(y))
    assert_allclose(mine.loglikelihood(y), theirs.loglikelihood(y))
    for options in ({"random_state": 3}, {"initial_state": [1, 2, 3], "random_state": 4}):
        assert_same(mine.sample(9, **options), theirs.sample(9, **options))
    assert isinstance(mine.sample(2)[1], np.ma.MaskedArray)


@pytest.mark.parametrize("name", LINEAR)
def test_filter_update(name):
    arguments, other = random_arguments(), random_arguments(seed=5)
    mine, theirs = (find(package, name)(**arguments) for package in (ours, pykalman))
    state = other["initial_state_mean"], other["initial_state_covariance"]
    order = ["matrices", "offsets", "covariance"]
    overrides = [
        other[f"{part}_{kind}"] for part in ("transition", "observation") for kind in order
    ]
    for rest in ([], [[1, 2]], [np.array([1.0, 2.0]), *overrides]):
        assert_same(mine.filter_update(*state, *rest), theirs.filter_update(*state, *rest))
    y = gappy()
    means, covs = mine.filter(y)
    state = means[0], covs[0]
    for row in y[1:]:
        state = mine.filter_update(*state, row)
    assert_same((state[0], state[1].reshape(3, 3)), (means[-1], covs[-1]))


@pytest.mark.parametrize("em_vars", [None, "all", *([name] for name in NAMES)])
def test_em_equals_pykalmans(em_vars):
    mine, theirs = (p.KalmanFilter(**random_arguments(), em_vars=em_vars) for p in (ours, pykalman))
    assert mine.em(gappy(), n_iter=3) is mine
    theirs.em(gappy(), n_iter=3)
    assert_same(*([getattr(kf, name) for name in NAMES] for kf in (mine, theirs)))


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("n_iter", [1, 3])
def test_em_makes_learned_parameters_constant(name, n_iter):
    fitted = []
    for cls in (find(ours, name), pykalman.KalmanFilter):
        with pytest.warns(UserWarning):
            kf = cls(**random_arguments(12)).em(gappy(), n_iter=n_iter, em_vars="all")
        fitted.append([getattr(kf, name) for name in NAMES])
    assert_same(*fitted)


def test_a_program_of_numbers_lists_and_changed_attributes():
    def program(package):
        np.random.seed(0)
        kf = package.KalmanFilter(initial_state_mean=0, n_dim_obs=2)
        data = [[1, 0], [0, 0], [0, 1]]
        results = [*kf.em(data).smooth([[2, 0], [2, 1], [2, 2]]), kf.observation_matrices]
        kf = package.KalmanFilter(transition_matrices=[1], observation_covariance=2)
        kf.transition_covariance = 0.01
        results += [*kf.filter(np.arange(5)), *kf.filter([[3]]), *kf.sample(3)]
        return [*results, *kf.filter_update(results[3][-1], results[4][-1], 7)]

    mine, theirs = program(ours), program(pykalman)
    assert_same(mine, theirs)
    assert list(map(type, mine)) == list(map(type, theirs))


@pytest.mark.parametrize("name", LINEAR)
def test_the_robot_against_matlab(name):
    data = load_robot()
    kf = find(ours, name)(
        data.transition_matrix,
        data.observation_matrix,
        data.transition_covariance,
        data.observation_covariance,
        data.transition_offsets,
        data.observation_offset,
        data.initial_state_mean,
        data.initial_state_covariance,
        em_vars=["transition_covariance", "observation_covariance"],
    )
    y = data.observations
    assert_same(kf.filter(y), (data.filtered_state_means, data.filtered_state_covariances), 1e-7)
    assert_same(kf.smooth(y), (data.smoothed_state_means, data.smoothed_state_covariances), 1e-7)
    kf.transition_covariance = data.initial_transition_covariance
    kf.observation_covariance = data.initial_observation_covariance
    history = [kf.loglikelihood(y)] + [kf.em(y, n_iter=1).loglikelihood(y) for _ in range(4)]
    assert_allclose(history, data.loglikelihoods[:5], rtol=1e-7)


@pytest.mark.parametrize(("name", "form"), list(zip(LINEAR[1:], ["sqrt", "ud"], strict=True)))
def test_the_factored_classes_hold_where_covariances_fail(name, form):
    H, y = np.array([[1, 1, 1], [1, 1, 1 + 1e-9]]), np.ones((3, 2))
    kf = find(ours, name)(None, H, np.zeros((3, 3)), 1e-18 * np.eye(2))
    model = torchkf.LinearGaussianSSM(
        initial_mean=np.zeros(3),
        initial_cov=1,
        transition_matrix=1,
        transition_cov=0,
        emission_matrix=H,
        emission_cov=1e-18 * np.eye(2),
    ).to("cpu")
    assert_allclose(kf.smooth(y)[1], torchkf.kalman_smoother(model, y, form=form).cov, rtol=1e-12)
    # As the two sensors converge, the first update tends to this covariance.
    limit = np.array([[5, -3, -2], [-3, 5, -2], [-2, -2, 4]]) / 8
    assert_allclose(kf.filter(y)[1][0], limit, atol=1e-5)


@pytest.mark.parametrize("name", LINEAR + UNSCENTED)
def test_time_varying_covariances_are_used(name):
    kf = find(ours, name)(transition_covariance=[[[1]], [[100]]])
    assert_allclose(kf.filter([0, 0, 0])[1].ravel(), [0.5, 0.6, 0.990157], atol=1e-6)
    jumps = np.array([np.diff(kf.sample(3, random_state=s)[0].ravel()) for s in range(40)])
    assert_allclose(jumps.std(0), [1, 10], rtol=0.4)
    with pytest.raises(ValueError, match="transition_covariance must be given"):
        kf.filter_update([0], [[1]], 1)
    with pytest.raises(ValueError, match="transition_covariance must have at least 3 entries"):
        kf.filter([0, 0, 0, 0])


@pytest.mark.parametrize("name", LINEAR + UNSCENTED)
@pytest.mark.parametrize("row", [[2, np.nan], np.ma.array([2, np.inf], mask=[0, 1])])
def test_a_partly_masked_row_is_dropped_unless_asked_for(name, row):
    for partial, expected in ((False, [0, 0]), (True, [1, 0])):
        kf = find(ours, name)(n_dim_state=2, n_dim_obs=2, partial_observations=partial)
        assert_allclose(kf.filter([row])[0], [expected], atol=1e-12)
        assert_allclose(kf.filter_update([0, 0], np.zeros((2, 2)), row)[0], expected, atol=1e-12)


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize(
    "arguments",
    [
        {"observation_matrices": [[1, 0, 0], [2, 0, 0]]},
        {"initial_state_covariance": np.zeros((3, 3))},
    ],
)
def test_a_singular_prediction_acts_as_the_pseudo_inverse_does(name, arguments):
    arguments = random_arguments() | {"observation_covariance": np.zeros((2, 2))} | arguments
    mine, theirs, y = find(ours, name)(**arguments), pykalman.KalmanFilter(**arguments), gappy()[1:]
    with pytest.warns(RuntimeWarning, match="with no variance"):
        assert_same(mine.smooth(y), theirs.smooth(y))
    with pytest.raises(torchkf.NumericalError):
        mine.loglikelihood(y)


def test_inputs_are_left_alone_and_results_are_writable():
    arguments, y = random_arguments(), gappy()
    kept = copy.deepcopy((arguments, y))
    kf = ours.KalmanFilter(**arguments)
    for array in (*kf.em(y, n_iter=1).smooth(y), kf.transition_matrices):
        array += 1
    assert_same([*arguments.values(), y.data], [*kept[0].values(), kept[1].data], 0)


def test_slips_that_pykalman_tolerates_are_warned_of():
    kf = ours.KalmanFilter(initial_state_covariance=[[1, 0.1], [-0.1, 1]], n_dim_obs=2)
    with pytest.warns(UserWarning, match="initial_state_covariance is not symmetric"):
        assert_allclose(kf.filter([[2, 2]])[1], [np.eye(2) / 2])
    with pytest.warns(UserWarning, match=r"em_vars ignores \['transition_matrix'\]"):
        assert (
            ours.KalmanFilter().em([1, 2], em_vars=["transition_matrix"]).transition_matrices == 1
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ours.KalmanFilter(np.eye(2), np.eye(3)), "observation_matrices must have 2 state"),
        (lambda: ours.KalmanFilter(np.eye(2), n_dim_state=3), "to match n_dim_state"),
        (lambda: ours.KalmanFilter(n_dim_obs=2).filter([1, 2, 3]), r"X must have shape \(T, 2\)"),
        (lambda: ours.KalmanFilter().filter(np.ones((2, 2, 1))), "X must have shape"),
        (lambda: ours.KalmanFilter(np.nan).filter([1, 2]), "transition_matrices must be finite"),
        (lambda: ours.KalmanFilter().filter_update([0, 0], 1), "to match filtered_state_mean"),
        (lambda: ours.KalmanFilter().filter_update(0, 1, [1, 2]), "observation must have 1 comp"),
        (lambda: ours.AdditiveUnscentedKalmanFilter().filter(np.eye(2)), "Z must have shape"),
        (lambda: ours.KalmanFilter().sample(2, random_state="a"), "random_state must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
