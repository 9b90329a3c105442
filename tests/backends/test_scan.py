"""The parallel scan: any length, few operations, and when it is advised."""

from typing import NamedTuple

import pytest
import torch

import torchkf
from tests.operations import Operations
from tests.oracle import (
    assert_gradients_match,
    assert_matches,
    dense,
    differentiable,
    random_model,
    random_observations,
    velocity_model,
)
from torchkf import Diagonal, TimeVarying
from torchkf.backends.scan import prefixes, scan_advice
from torchkf.core.problem import prepare


class Product(NamedTuple):
    matrix: torch.Tensor


@pytest.mark.parametrize("count", range(1, 18))
def test_prefixes_keep_the_order(count):
    matrices = torch.randn(1, count, 2, 2, dtype=torch.float64)
    (actual,) = prefixes(lambda a, b: Product(b.matrix @ a.matrix), Product(matrices))
    running = torch.eye(2, dtype=torch.float64)
    for t in range(count):
        running = matrices[0, t] @ running
        torch.testing.assert_close(actual[0, t], running)


def test_a_long_unstable_sequence_equals_the_loop():
    model = random_model()
    model, leaves = differentiable(model.replace(transition_matrix=2 * model.transition_matrix))
    y = random_observations(2, 150, 2)
    loop, scan = (torchkf.kalman_smoother(model, y, backend=name) for name in ("torch", "scan"))
    assert_matches(scan, vars(loop), 1e-9)
    assert_gradients_match(scan, vars(loop), leaves)


def test_noiseless_sensors_at_steps_without_noise():
    # Position and velocity are read in turn, and every second step takes no time.
    moves = (torch.arange(9) % 2).double()[:, None, None]
    model = velocity_model(
        transition_matrix=TimeVarying(torch.eye(2) + moves * torch.tensor([[0, 1], [0, 0]])),
        transition_cov=TimeVarying(moves * torch.eye(2)),
        emission_matrix=TimeVarying(torch.eye(2).repeat(5, 1)[:, None]),
        emission_cov=0.0,
    )
    y = random_observations(10, 1, missing=0)
    assert_matches(torchkf.kalman_smoother(model, y, backend="scan"), dense(model, y).smoother)


def test_operations_grow_with_the_logarithm_of_the_length():
    model, leaves = differentiable(random_model(2, 2))

    def count(steps):
        y = random_observations(steps, 2)
        with Operations() as seen:
            out = torchkf.kalman_smoother(model, y, backend="scan")
            torch.autograd.grad(out.mean.sum() + out.log_likelihood, leaves)
        return len(seen.names)

    short, medium, long = count(16), count(256), count(4096)
    assert 0 < long - medium <= 1.05 * (medium - short)


@pytest.mark.parametrize(
    ("batch", "steps", "n", "m", "advised"),
    [
        (1, 100_000, 4, 2, True),
        (256, 500, 4, 2, True),
        (1, 100, 4, 400, True),
        (256, 8, 4, 2, False),
        (8, 100, 256, 32, False),
        (256, 5000, 16, 8, False),
    ],
)
def test_advice(batch, steps, n, m, advised):
    model = torchkf.LinearGaussianSSM(
        initial_mean=0.0,
        initial_cov=1.0,
        transition_matrix=1.0,
        transition_cov=1.0,
        emission_matrix=torch.empty(m, n, device="meta"),
        emission_cov=Diagonal(1.0),
    )
    y = torch.empty(batch, steps, m, device="meta")
    assert scan_advice(prepare(model, y)[0])[0] == advised
    assert torchkf.choose_backend(model, y).name == ("scan" if advised else "torch")
