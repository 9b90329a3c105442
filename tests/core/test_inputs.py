"""Input as people have it, and errors that name the argument."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchkf
from tests.oracle import double, random_model, random_observations, velocity_model
from torchkf import Diagonal, TimeVarying, kalman_filter

NAN = math.nan
ROWS = [[1.0, 2.0], [NAN, 3.0], [4.0, NAN]]
GAPS = np.isnan(ROWS)
INTEGERS = np.nan_to_num(ROWS, nan=-999).astype(np.int16)


def two_sensors(**changes):
    return velocity_model(**{"emission_matrix": [[1.0, 0.0], [1.0, 1.0]], **changes})


def read_only(array):
    array.flags.writeable = False
    return array


SAME_DATA = {
    "list": lambda: (ROWS,),
    "tuple with None": lambda: (((1, 2), (None, 3), (4, None)),),
    "list of tensors": lambda: ([torch.tensor(row) for row in ROWS],),
    "array": lambda: (np.array(ROWS),),
    "read-only": lambda: (read_only(np.array(ROWS)),),
    "reversed strides": lambda: (np.array(ROWS[::-1])[::-1],),
    "big-endian": lambda: (np.array(ROWS, dtype=">f4"),),
    "half": lambda: (torch.tensor(ROWS, dtype=torch.bfloat16),),
    "masked": lambda: (np.ma.masked_equal(INTEGERS, -999),),
    "masked rows": lambda: (list(np.ma.masked_equal(INTEGERS, -999)),),
    "masked infinity": lambda: (np.ma.masked_invalid(np.nan_to_num(ROWS, nan=np.inf)),),
    "masked, and a mask": lambda: (np.ma.masked_equal(INTEGERS, -999), [True] * 3),
    "frame": lambda: (pd.DataFrame(ROWS),),
    "nullable frame": lambda: (pd.DataFrame(ROWS).astype("Int64"),),
    "frame as mask": lambda: (INTEGERS, pd.DataFrame(ROWS).notna()),
    "mask of numbers": lambda: (INTEGERS, (~GAPS).astype(float)),
}


@pytest.mark.parametrize("name", SAME_DATA)
def test_any_container_gives_the_same_result(name):
    expected = kalman_filter(two_sensors(), torch.tensor(ROWS)).mean
    assert_close(kalman_filter(two_sensors(), *SAME_DATA[name]()).mean.float(), expected)


def test_a_series_is_one_component():
    expected = kalman_filter(velocity_model(), double([[1.0], [NAN], [2.0]])).mean
    assert_close(kalman_filter(velocity_model(), pd.Series([1.0, None, 2.0])).mean, expected)


def test_parameters_may_be_arrays_and_frames():
    model = two_sensors(
        initial_mean=pd.Series([1, 2]),
        transition_cov=pd.DataFrame([[2.0, 1.0], [1.0, 2.0]]),
        emission_cov=Diagonal(np.array([1, 3])),
    )
    assert_close(model.transition_cov, double([[2, 1], [1, 2]]))
    assert_close(model.emission_cov.variances, double([1, 3]))


@pytest.mark.parametrize(
    ("model_dtype", "y_dtype", "expected"),
    [
        (None, torch.int64, torch.float32),
        (None, torch.float32, torch.float32),
        (None, torch.float64, torch.float64),
        (torch.float64, torch.float32, torch.float64),
        (torch.float32, torch.float64, torch.float64),
        (torch.float16, torch.float16, torch.float32),
    ],
)
def test_the_widest_dtype_wins(model_dtype, y_dtype, expected, device):
    model = velocity_model().to(model_dtype or device)
    assert kalman_filter(model, torch.ones(3, dtype=y_dtype)).cov.dtype == expected


@pytest.mark.parametrize(
    ("y_shape", "mask_shape", "read_as"),
    [
        ((4, 3, 2), (4, 3), (4, 3, 1)),
        ((4, 3, 2), (3,), (1, 3, 1)),
        ((4, 3, 2), (3, 2), (1, 3, 2)),
        ((4, 3, 2), (4, 1, 2), (4, 1, 2)),
        ((2, 2, 2), (2, 2), (2, 2, 1)),
        ((2, 2), (2,), (2, 1)),
    ],
)
def test_masks_of_steps_and_of_components(y_shape, mask_shape, read_as):
    y, mask = torch.randn(y_shape), torch.arange(math.prod(mask_shape)) % 3 != 1
    expected = kalman_filter(two_sensors(), y.masked_fill(~mask.view(read_as), NAN))
    assert_close(kalman_filter(two_sensors(), y, mask.view(mask_shape)).mean, expected.mean)


def test_inputs_are_left_alone():
    y, mask = np.array(ROWS), np.array([True, False, True])
    kalman_filter(two_sensors(emission_offset=[1.0, 1.0]), y, mask)
    np.testing.assert_array_equal(y, ROWS)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"y": np.ones((2, 3))}, ValueError, r"y must have shape \(..., T, 2\), got \(2, 3\)"),
        ({"y": np.ones(2)}, ValueError, "y must have shape"),
        ({"y": np.ones((0, 2))}, ValueError, "y must have at least one step"),
        ({"y": [[1.0, 2.0], [3.0]]}, ValueError, "y must be rectangular"),
        ({"y": [[1.0, math.inf]]}, ValueError, r"y must be finite.*inf at \(0, 1\)"),
        ({"y": [[-math.inf, math.inf]]}, ValueError, "y must be finite"),
        ({"y": np.ones((3, 2), complex)}, TypeError, "y must hold real numbers"),
        ({"y": [["1", "2"]]}, TypeError, "y must hold real numbers"),
        ({"y": None}, TypeError, "y must hold real numbers"),
        ({"y": pd.DataFrame({"t": pd.to_datetime(["2020"]), "x": [1]})}, TypeError, "y must hold"),
        ({"mask": [True, False]}, ValueError, "mask must have shape"),
        ({"mask": [0.5, 1, 1]}, ValueError, "mask must be boolean"),
        ({"y": np.ones((3, 3, 2)), "mask": np.ones((3, 1))}, ValueError, "mask.*both per step"),
        ({"mask": torch.ones(3, device="meta")}, ValueError, "mask must be on the same device"),
        ({"controls": np.ones((3, 1))}, ValueError, "controls must be None"),
        ({"model": "model"}, TypeError, "model must be a LinearGaussianSSM"),
    ],
)
def test_bad_data_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        kalman_filter(**{"model": two_sensors(), "y": ROWS} | arguments)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("initial_mean", [0.0, NAN], "must be finite"),
        ("transition_matrix", np.ones((2, 3)), "must have shape"),
        ("transition_matrix", [[1.0, math.inf], [0.0, 1.0]], "must be finite"),
        ("transition_matrix", Diagonal([1.0, 1.0]), "must be a tensor"),
        ("transition_matrix", TimeVarying(np.ones((5, 2, 2))), "must have 2 or 3 entries"),
        ("transition_matrix", np.ones((3, 2, 2)), "must broadcast.*TimeVarying"),
        ("initial_cov", TimeVarying(np.ones((3, 2, 2))), "must be the same for all time"),
        ("initial_cov", [[1.0, 0.5], [0.0, 1.0]], "must be symmetric"),
        ("initial_cov", [[1.0, 0.0], [0.5, 1.0]], "must be symmetric"),
        ("initial_cov", [[1e-12, 0.0], [5e-13, 1e-12]], "must be symmetric"),
        ("transition_cov", [[1.0, 2.0], [2.0, 1.0]], "must be positive semi-definite"),
        ("transition_cov", [[1e6, 1.1], [1.1, 1e-6]], "must be positive semi-definite"),
        ("transition_cov", [[0.0, 1.0], [1.0, 0.0]], "must be positive semi-definite"),
        ("transition_cov", [[1e8, 0.0], [0.0, -1e-3]], "must be positive semi-definite"),
        ("transition_cov", [[math.inf, 0.0], [0.0, 1.0]], "must be finite"),
        ("transition_cov", [1.0, 1.0], "must have shape.*Diagonal"),
        ("emission_cov", Diagonal([1.0, -1e-9]), "must be made of non-negative"),
        ("emission_cov", -1.0, "must be made of non-negative"),
        ("emission_cov", TimeVarying([1.0, 1.0]), "must have 3 entries"),
        ("emission_offset", np.ones(3), "must have shape"),
        ("emission_matrix", np.ones((2, 2), complex), "must hold real numbers"),
    ],
)
def test_a_bad_parameter_is_named(name, value, message):
    with pytest.raises((ValueError, TypeError), match=f"{name} {message}"):
        kalman_filter(two_sensors(**{name: value}), [ROWS, ROWS])


def test_a_bad_entry_of_a_large_parameter_is_located():
    covs = torch.eye(2).repeat(100, 1, 1)
    covs[41, 1, 1] = -1
    with pytest.raises(ValueError, match=r"emission_cov must be positive.*at \(41,\)"):
        kalman_filter(two_sensors(emission_cov=TimeVarying(covs)), torch.zeros(100, 2))


def test_rounded_singular_covariances_pass():
    root = torch.randn(50, 3, 1) * torch.tensor([[1e-3], [1.0], [1e3]])
    model = random_model().replace(transition_cov=root @ root.mT)
    assert kalman_filter(model, random_observations(2, 2)).cov.shape == (50, 2, 3, 3)


def test_devices_must_agree():
    with pytest.raises(ValueError, match="y must be on the same device as the model"):
        kalman_filter(random_model(), torch.ones(3, 2, device="meta"))
    with pytest.raises(ValueError, match="emission_cov must be on the same device"):
        random_model().replace(emission_cov=torch.eye(2, device="meta"))


def test_controls_must_fit():
    model = two_sensors(control_matrix=[[1.0], [0.0]])
    for controls in (None, np.ones((3, 2)), np.ones((5, 1)), [NAN, 1.0]):
        with pytest.raises(ValueError, match="controls must"):
            kalman_filter(model, ROWS, controls=controls)


def test_values_are_checked_at_each_call_unless_switched_off():
    model = two_sensors(transition_matrix=torch.eye(2))
    kalman_filter(model, ROWS)
    model.transition_matrix[0, 0] = NAN
    with torchkf.value_checks(False):
        assert not kalman_filter(model, ROWS).log_likelihood.isfinite()
    with pytest.raises(ValueError, match="transition_matrix must be finite"):
        kalman_filter(model, ROWS)


def test_values_are_checked_under_transforms():
    def total(variance):
        return torchkf.log_likelihood(two_sensors(emission_cov=variance), torch.tensor(ROWS))

    with pytest.raises(ValueError, match="emission_cov must be made of non-negative"):
        torch.func.vmap(torch.func.grad(total))(torch.tensor([1.0, -1.0]))
