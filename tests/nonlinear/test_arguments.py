"""The model's own behaviour, and the errors that bad input gets."""

import math
import pickle

import numpy as np
import pytest
import torch

from tests.nonlinear.models import base
from torchkf import Diagonal, Gaussian, TimeVarying
from torchkf.nonlinear import (
    AngleResidual,
    ensemble_filter,
    extended_filter,
    extended_step,
    gaspari_cohn,
    particle_filter,
    unscented_filter,
)

PLANE = {"initial_mean": [0, 0]}


def pushed(state, control):
    return state + control


def shaken(state, noise):
    return state + noise


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": [[1.0]]}, "transition must be a function or a module, got list"),
        ({"emission": lambda z, u: z}, "must be named t, control or noise, got 'u'"),
        ({"state_residual": 360}, "state_residual must be a function"),
        (PLANE | {"transition_cov": [1, 1]}, r"transition_cov must have shape \(\.\.\., 2, 2\)"),
        ({"initial_cov": TimeVarying([1, 2])}, "initial_cov must be the same for all time"),
        ({"transition": shaken}, "transition_cov must be a matrix or a Diagonal"),
        ({"transition_cov": -1}, "transition_cov must be made of non-negative"),
        (PLANE | {"emission_cov": [[1, 2], [2, 1]]}, "emission_cov must be positive semi-def"),
        ({"initial_mean": math.nan}, "initial_mean must be finite"),
        ({"emission_cov": TimeVarying([1, 1])}, "emission_cov must have 3 entries in time"),
        ({"transition_cov": TimeVarying([1])}, "transition_cov must have 2 or 3 entries"),
        ({"transition": pushed}, "controls must be given"),
        ({"emission": lambda z: [1.0]}, "emission must return a tensor, got list"),
        (PLANE | {"emission": lambda z: z[..., :1]}, r"emission must return shape \(\d, 2\)"),
        (PLANE | {"transition": lambda z: torch.stack([z[1], z[0]])}, r"write state\[\.\.\., 0\]"),
        ({"emission_residual": lambda a, b: (a - b).sum()}, "a residual function must return"),
    ],
)
def test_a_bad_model_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model = base(**changes)
        extended_filter(model, torch.zeros(3, model.state_dim))


@pytest.mark.parametrize("batch", [(), (2,), (2, 2)])
def test_a_function_of_one_vector_is_caught_where_sizes_coincide(batch):
    matrix = torch.tensor([[1.0, 1.0], [0.0, 1.0]])
    with pytest.raises((RuntimeError, ValueError), match="treat all axes but the last as batch"):
        extended_filter(base(**PLANE, transition=lambda z: matrix @ z), torch.zeros(*batch, 3, 2))


def test_a_reduction_over_all_axes_is_caught_but_dropout_passes():
    with pytest.raises(ValueError, match="emission must map each state alone"):
        unscented_filter(base(initial_mean=1, emission=lambda z: z / z.norm()), [1, 2])
    model = base(initial_mean=torch.ones(20), transition=torch.nn.Dropout())
    assert particle_filter(model, torch.ones(2, 20)).mean.isfinite().all()


def test_a_function_may_change_its_argument_in_place(any_filter):
    out = any_filter(base(transition=lambda z: z.mul_(2)), [1, 2])
    torch.manual_seed(0)
    torch.testing.assert_close(
        vars(out), vars(any_filter(base(transition=lambda z: 2 * z), [1, 2]))
    )


def test_the_extended_filter_refuses_a_function_that_hides_its_derivative():
    with pytest.raises(ValueError, match="transition must be differentiable"):
        extended_filter(base(transition=lambda z: torch.sin(z.detach())), [1, 2])
    assert extended_filter(base(transition=torch.zeros_like), [1, 2]).predicted_cov[1] == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: extended_filter("model", [1]), "model must be a NonlinearSSM or a Linear"),
        (lambda: extended_filter(base(), [math.inf]), "y must be finite"),
        (lambda: extended_filter(base(emission_cov=[[1]]), [[1, 2]]), "y must have shape"),
        (lambda: extended_filter(base(), [1], controls=[1]), "controls must be None"),
        (lambda: extended_filter(base(emission=pushed), [1, 2], None, [1]), "must have 2 entries"),
        (lambda: unscented_filter(base(), [1], form="ud"), "form must be one of additive"),
        (lambda: unscented_filter(base(), [1], alpha=0), "alpha must be positive"),
        (lambda: unscented_filter(base(), [1], beta=math.nan), "beta must be a finite number"),
        (lambda: unscented_filter(base(), [1], kappa=-1), "kappa must be above -1"),
        (
            lambda: unscented_filter(base(emission=shaken, emission_cov=[[1]]), [1]),
            'form must be "augmented", since emission takes noise',
        ),
        (lambda: ensemble_filter(base(), [1], members=1), "members must be at least 2"),
        (lambda: ensemble_filter(base(), [1], inflation=0), "inflation must be positive"),
        (lambda: ensemble_filter(base(), [1], localization=3), "localization must be a pair"),
        (lambda: ensemble_filter(base(), [1], localization=(1, 1)), r"must have shape \(1, 1\)"),
        (lambda: particle_filter(base(), [1], particles=2.5), "particles must be an integer"),
        (lambda: particle_filter(base(), [1], resample_below=50), "between 0 and 1"),
        (lambda: particle_filter(base(), [1], generator=0), "generator must be a torch.Generator"),
        (lambda: gaspari_cohn([1], 0), "radius must be positive"),
        (lambda: AngleResidual([2])(torch.ones(2), torch.ones(2)), "indices below 2"),
        (lambda: extended_step(base(), (0, 1), 1), "state must be a Gaussian"),
        (lambda: extended_step(base(**PLANE), Gaussian(0, 1), 1), "state must have 2 components"),
        (lambda: extended_step(base(), Gaussian(0, 1), 1, t=0), "t must be at least 1"),
        (lambda: extended_step(base(), None, [1], [[1, 0]]), "mask must have shape"),
        (
            lambda: extended_step(base(emission=lambda z, t: z), Gaussian(0, 1), 1),
            "t must be given",
        ),
        (
            lambda: extended_step(base(transition=pushed), Gaussian(0, 1), 1),
            "control must be given",
        ),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_model_of_numbers_takes_the_dtype_of_the_data(device):
    for model in (base(), base().replace(emission_cov=2).to(device)):
        assert extended_filter(model, torch.ones(2)).mean.dtype == torch.float32
        assert extended_filter(model, np.ones(2)).mean.dtype == torch.float64
    assert (
        extended_filter(base().replace(emission_cov=torch.ones(())), [1]).mean.dtype
        == torch.float32
    )
    assert extended_filter(base().to(torch.float64), torch.ones(2)).mean.dtype == torch.float64


def test_the_distributions():
    model = base(
        transition=lambda z, t, control: z + t * control,
        transition_cov=TimeVarying(Diagonal([[1.0], [4.0]])),
        emission_residual=AngleResidual(period=360),
    )
    moved = model.transition_distribution(torch.ones(3, 1), 1, [2.0])
    assert (moved.mean.tolist(), moved.std.item()) == ([[3]] * 3, 2)
    seen = model.emission_distribution(torch.tensor([359.0])).detach()
    assert seen.log_prob(torch.ones(1)).item() == pytest.approx(-2 - 0.9189385)


def test_a_model_pickles():
    model = base(transition=torch.nn.Linear(1, 1), emission_residual=AngleResidual())
    outs = [
        unscented_filter(copy, [1, 2]).mean for copy in (model, pickle.loads(pickle.dumps(model)))
    ]
    torch.testing.assert_close(*outs)
