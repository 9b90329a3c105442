"""Exact discretisation of dz = A z dt + dw, where dw has covariance C dt."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.core import checks, linalg

# With ‖A‖ h <= 1/2, later terms of the series are below the rounding of float64.
_TERMS = 20
# Where values cannot be read: enough for ‖A‖ h up to 1e9.
_BLIND_DOUBLINGS = 32


class Discrete(NamedTuple):
    """What a linear system does over each interval h, `(..., T, n, n)`."""

    matrix: Tensor  # exp(A h)
    cov: Tensor  # ∫ exp(A s) C exp(A s)ᵀ ds
    integral: Tensor  # ∫ exp(A s) ds, which carries a constant input


def discretize(A: Tensor, C: Tensor, intervals: Tensor) -> Discrete:
    """Integrate over `intervals`, `(..., T)`, by a power series on a short one and by doubling.

    Van Loan's block exponential overflows on long intervals, and P - F P Fᵀ cancels on short ones.
    Here each entry of the covariance keeps its relative accuracy, so it stays positive.
    """
    norm = A.detach().abs().sum((-2, -1)).unsqueeze(-1)
    norm = torch.where(norm > 0, norm, 1)
    doublings = (2 * norm * intervals.detach()).clamp(min=1).log2().ceil()
    h = intervals / 2**doublings
    A, scaled = A / norm.unsqueeze(-1), norm * h

    powers, spreads = [linalg.identity_like(A).expand_as(A)], [C + 0 * A]
    weights = [torch.ones_like(scaled)]
    for k in range(1, _TERMS):
        powers.append(A @ powers[-1])
        spreads.append(2 * linalg.symmetrize(A @ spreads[-1]))
        weights.append(weights[-1] * scaled / k)
    plain = torch.stack(weights, -1)
    integrated = plain * h.unsqueeze(-1) / torch.arange(1, _TERMS + 1, device=h.device)
    F, Q, G = (
        torch.einsum("...tk,...kij->...tij", weight, torch.stack(terms, -3))
        for weight, terms in ((plain, powers), (integrated, spreads), (integrated, powers))
    )

    counts = checks.readable(doublings)
    rounds = _BLIND_DOUBLINGS if counts is None else int(counts.max()) if counts.numel() else 0
    for done in range(rounds):
        more = (doublings > done)[..., None, None]
        # Zeroed before it is used, so that an unstable system cannot overflow where it is done.
        active = torch.where(more, F, 0)
        Q, G = Q + linalg.sandwich(active, Q), G + active @ G
        F = torch.where(more, active @ active, F)
    return Discrete(F, linalg.symmetrize(Q), G)
