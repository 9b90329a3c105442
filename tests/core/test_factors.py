import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from tests.oracle import double
from torchkf import Diagonal
from torchkf.core import factors, linalg

ARRAYS = {
    "full rank": [[1.0, 2.0, 0.5], [0.0, -1.0, 3.0]],
    "square": [[1.0, 2.0], [-3.0, 1.0]],
    "zero": [[0.0, 0.0, 0.0], [0.0, 0.0, 0.0]],
    "first row zero": [[0.0, 0.0, 0.0], [1.0, 0.0, 2.0]],
    "last row zero": [[1.0, 0.0, 2.0], [0.0, 0.0, 0.0]],
    "rows alike": [[0.1, 0.2, 0.3], [0.3, 0.6, 0.9]],
    "a row of rounding": [[1e-17, -3e-17, 2e-17], [1.0, 0.5, 2.0]],
}


def by_rotation(A):
    return factors.rotate(A)[0]


def by_gram_schmidt(A):
    U, d, _ = factors.orthogonalize(A, torch.ones_like(A[0]), len(A))
    return U * linalg.safe_sqrt(d)


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize("factor", [by_rotation, factors.triangularize, by_gram_schmidt])
def test_the_square_and_its_derivative_at_any_rank(name, factor):
    if name == "a row of rounding" and factor is not by_rotation:
        pytest.skip("a triangular derivative divides by the row's length")
    A = double(ARRAYS[name]).requires_grad_()
    L = factor(A)
    assert_close(L, L.triu() if factor is by_gram_schmidt else L.tril())
    assert (L.diagonal() >= 0).all()
    assert_close(L @ L.T, A @ A.T)
    weights = torch.randn(2, 2, dtype=torch.float64)
    assert_close(*(torch.autograd.grad(X @ X.T, A, weights) for X in (L, A)))


def test_at_full_rank_it_is_the_cholesky_factor():
    A = torch.randn(2, 2, 4, dtype=torch.float64, requires_grad=True)
    assert_close(factors.triangularize(A), torch.linalg.cholesky(A @ A.mT))
    assert gradcheck(factors.triangularize, A, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(factors.triangularize, A, fast_mode=True)


@pytest.mark.parametrize("vector", [[0.0, 1.0, 2.0], [1.0, 0.0, -2.0], [0.1, 0.3, 0.7]])
def test_a_singular_covariance_has_a_factor_that_follows_its_range(vector):
    v = double(vector).requires_grad_()
    cov = v[:, None] * v
    L, weights = linalg.semidefinite_factor(cov), torch.randn_like(cov)
    assert_close(L @ L.T, cov)
    assert_close(*(torch.autograd.grad(X, v, weights, retain_graph=True) for X in (L @ L.T, cov)))


def test_rank_does_not_depend_on_units():
    assert linalg.independent_components(Diagonal(double([1e20, 0, 1e-20])).dense()).tolist() == [
        True,
        False,
        True,
    ]
