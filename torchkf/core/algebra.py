"""One step of the filter and smoother on means and covariances.

A state is N(m, P). The transition is z' = F z + b + N(0, Q), the emission y = H z + N(0, R).
All arguments broadcast over their leading axes.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.core import linalg
from torchkf.core.parameters import Covariance, Diagonal, as_matrix, map_values

# Independent components are absorbed this many at a time, so the cost is linear in their number.
_BLOCK_SIZE = 64


class Moments(NamedTuple):
    """A mean `(..., n)` and a covariance `(..., n, n)`."""

    mean: Tensor
    cov: Tensor


class Transition(NamedTuple):
    """The conditional distribution N(matrix z + offset, cov)."""

    matrix: Tensor
    offset: Tensor
    cov: Covariance


def predict(state: Moments, transition: Transition) -> Moments:
    """Return N(F m + b, F P Fᵀ + Q)."""
    F, b, Q = transition
    cov = linalg.sandwich(F, state.cov) + as_matrix(Q)
    return Moments(linalg.matvec(F, state.mean) + b, linalg.symmetrize(cov))


def update(state: Moments, innovation: Tensor, H: Tensor, R: Covariance) -> tuple[Moments, Tensor]:
    """Condition on the innovation y - H m, which is NaN in missing components.

    Returns the posterior and the log-likelihood, which are NaN if H P Hᵀ + R is singular.
    """
    # In float32, H P Hᵀ + R rounds to a singular matrix when two sensors share a vague prior.
    dtype, wide = innovation.dtype, linalg.wide_dtype(innovation.device)
    P, innovation, H = state.cov.to(wide), innovation.to(wide), H.to(wide)
    R = map_values(lambda values: values.to(wide), R)
    observed = ~innovation.isnan()

    if not isinstance(R, Diagonal) or H.shape[-2] <= _BLOCK_SIZE:
        shift, P, log_likelihood = _absorb(P, innovation, observed, H, R)
    else:
        shift, log_likelihood = torch.zeros_like(P[..., 0]), P.new_zeros(())
        for e, seen, rows, variances in zip(
            innovation.split(_BLOCK_SIZE, -1),
            observed.split(_BLOCK_SIZE, -1),
            H.split(_BLOCK_SIZE, -2),
            R.variances.split(_BLOCK_SIZE, -1),
            strict=True,
        ):
            e = e - linalg.matvec(rows, shift)
            block_shift, P, term = _absorb(P, e, seen, rows, Diagonal(variances))
            shift, log_likelihood = shift + block_shift, log_likelihood + term
    return Moments(state.mean + shift.to(dtype), P.to(dtype)), log_likelihood.to(dtype)


def _absorb(
    P: Tensor, e: Tensor, observed: Tensor, H: Tensor, R: Covariance
) -> tuple[Tensor, Tensor, Tensor]:
    e = torch.where(observed, e, 0)
    H = torch.where(observed.unsqueeze(-1), H, 0)
    HP = H @ P
    factor = linalg.cholesky(linalg.restrict(linalg.symmetrize(HP @ H.mT + as_matrix(R)), observed))
    K = linalg.solve_factored(factor, HP).mT
    return linalg.matvec(K, e), joseph(P, K, H, R), linalg.log_density(e, factor, observed)


def joseph(P: Tensor, K: Tensor, H: Tensor, R: Covariance) -> Tensor:
    """Return (I - K H) P (I - K H)ᵀ + K R Kᵀ, which does not cancel as P - K H P does."""
    A = linalg.identity_like(P) - K @ H
    return linalg.symmetrize(linalg.sandwich(A, P) + linalg.sandwich(K, R))


def reverse(filtered: Moments, transition: Transition) -> Transition:
    """Return the distribution of a state given the next one.

    Its matrix is the smoother's gain G = P Fᵀ (F P Fᵀ + Q)⁻¹, and a step of the
    Rauch-Tung-Striebel smoother is `predict` through it.
    """
    F, _, Q = transition
    predicted = predict(filtered, transition)
    G = linalg.solve_semidefinite(predicted.cov, F @ filtered.cov).mT
    offset = filtered.mean - linalg.matvec(G, predicted.mean)
    return Transition(G, offset, joseph(filtered.cov, G, F, Q))
