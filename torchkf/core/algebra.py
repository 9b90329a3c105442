"""One step of the filter and smoother on means and covariances.

A state is N(m, P). The transition is z' = F z + b + N(0, Q), the emission y = H z + N(0, R).
All arguments broadcast over their leading axes.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkf.core import linalg
from torchkf.core.parameters import Covariance, Diagonal, as_matrix, map_values, variances_of

# Independent components are absorbed this many at a time (or n, if that is more), so the cost is
# linear in their number.
_BLOCK_SIZE = 32


class Moments(NamedTuple):
    """A mean `(..., n)` and a covariance `(..., n, n)`."""

    mean: Tensor
    cov: Tensor


class Transition(NamedTuple):
    """The conditional distribution N(matrix z + offset, cov)."""

    matrix: Tensor
    offset: Tensor
    cov: Covariance


class Evidence(NamedTuple):
    """An update with gain K, innovation e and its covariance S, and how it depends on the prior."""

    mean: Tensor
    cov: Tensor
    log_likelihood: Tensor
    retained: Tensor  # I - K H
    score: Tensor  # Hᵀ S⁻¹ e
    curvature: Tensor  # Hᵀ S⁻¹ H


def predict(state: Moments, transition: Transition) -> Moments:
    """Return N(F m + b, F P Fᵀ + Q)."""
    F, b, Q = transition
    cov = linalg.sandwich(F, state.cov) + as_matrix(Q)
    return Moments(linalg.matvec(F, state.mean) + b, linalg.symmetrize(cov))


def innovation_of(y: Tensor, H: Tensor, mean: Tensor) -> Tensor:
    """Return y - H m, which is NaN only where y is, lest a broken mean should pass as a gap."""
    return y - linalg.matvec(H, mean).nan_to_num(torch.inf, torch.inf, -torch.inf)


def update(state: Moments, innovation: Tensor, H: Tensor, R: Covariance) -> tuple[Moments, Tensor]:
    """Condition on the innovation y - H m, which is NaN in missing components.

    Returns the posterior and the log-likelihood, which are NaN if H P Hᵀ + R is singular.
    """
    # In float32, H P Hᵀ + R rounds to a singular matrix when two sensors share a vague prior.
    dtype, wide = innovation.dtype, linalg.wide_dtype(innovation.device)
    P, innovation, H = state.cov.to(wide), innovation.to(wide), H.to(wide)
    R = map_values(lambda values: values.to(wide), R)
    shift, P, _, log_likelihood = _condition(P, innovation.unsqueeze(-1), H, R)
    return Moments(state.mean + shift.squeeze(-1).to(dtype), P.to(dtype)), log_likelihood.to(dtype)


def weigh(state: Moments, innovation: Tensor, H: Tensor, R: Covariance) -> Evidence:
    """Do an `update` in the dtype that is given, and keep what smoothers and scans need."""
    columns = linalg.join(innovation.unsqueeze(-1), H)
    shift, P, gram, log_likelihood = _condition(state.cov, columns, H, R)
    Ke, KH = shift.split([1, H.shape[-1]], -1)
    score, curvature = linalg.cut(gram, -2, 1).split([1, H.shape[-1]], -1)
    mean, retained = state.mean + Ke.squeeze(-1), linalg.identity_like(P) - KH
    return Evidence(mean, P, log_likelihood, retained, score.squeeze(-1), curvature)


def block_size(state_dim: int) -> int:
    """Return how many independent components are absorbed at a time."""
    return max(_BLOCK_SIZE, state_dim)


def blocks(values: Tensor, H: Tensor, R: Any) -> list[tuple[Tensor, Tensor, Any]]:
    """Split an emission, and `values` of shape `(..., m, k)`, into independent groups of rows."""
    size = block_size(H.shape[-1])
    if not isinstance(R, Diagonal) or H.shape[-2] <= size:
        return [(values, H, R)]
    noises = [Diagonal(variances) for variances in R.variances.split(size, -1)]
    return list(zip(values.split(size, -2), H.split(size, -2), noises, strict=True))


def _condition(
    P: Tensor, columns: Tensor, H: Tensor, R: Covariance
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return K E, the posterior covariance, Eᵀ S⁻¹ E and the log-likelihood.

    The first of the `columns` E is the innovation.
    """
    first, *others = blocks(columns, H, R)
    shift, P, gram, log_likelihood = _absorb(P, *first)
    for E, rows, noise in others:
        more_shift, P, more_gram, term = _absorb(P, E - rows @ shift, rows, noise)
        shift, gram, log_likelihood = shift + more_shift, gram + more_gram, log_likelihood + term
    return shift, P, gram, log_likelihood


def _absorb(
    P: Tensor, E: Tensor, H: Tensor, R: Covariance
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    observed = E.select(-1, 0).isnan().logical_not()
    E, H = torch.where(observed.unsqueeze(-1), E, 0), torch.where(observed.unsqueeze(-1), H, 0)
    HP = H @ P
    S = linalg.restrict(linalg.symmetrize(HP @ H.mT + as_matrix(R)), observed)
    factor = linalg.cholesky(S)
    K = linalg.solve_factored(factor, HP).mT
    white, std = linalg.solve_lower(factor, E), variances_of(factor)
    # Rounding can leave a singular matrix with a positive pivot.
    std = torch.where(std.square() > 4 * torch.finfo(S.dtype).eps * variances_of(S), std, torch.nan)
    log_likelihood = linalg.whitened_log_density(white.select(-1, 0), std, observed)
    return K @ E, joseph(P, K, H, R), white.mT @ white, log_likelihood


def joseph(P: Tensor, K: Tensor, H: Tensor, R: Covariance) -> Tensor:
    """Return (I - K H) P (I - K H)ᵀ + K R Kᵀ, which does not cancel as P - K H P does."""
    identity = linalg.identity_like(P)
    A = linalg.flush(identity - K @ H, identity)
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
