"""What pykalman's pseudo-inverse does where an observation's predicted covariance is singular."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchkf.core import algebra, linalg
from torchkf.core.algebra import Moments
from torchkf.core.model import LinearGaussianSSM
from torchkf.core.parameters import TimeVarying, as_matrix

# Relative to the largest predicted variance: below this, a direction has none.
_NEGLIGIBLE = 1e-14


def without_certain_directions(
    model: LinearGaussianSSM, y: Tensor
) -> tuple[LinearGaussianSSM, Tensor]:
    """Turn each observation to the axes of its predicted covariance, and mask those without any."""
    state, rows = Moments(model.initial_mean, as_matrix(model.initial_cov)), []
    for t, row in enumerate(y):
        if t:
            state = algebra.predict(state, model._transition(t - 1))
        seen = ~row.isnan()
        H = model._entry("emission_matrix", t) * seen[:, None]
        R = as_matrix(model._entry("emission_cov", t)) * seen[:, None] * seen
        variances, axes = torch.linalg.eigh((linalg.sandwich(H, state.cov) + R).nan_to_num())
        kept = variances > _NEGLIGIBLE * variances[-1].abs()
        row = axes.T @ (row - model._entry("emission_offset", t)).nan_to_num()
        row, H = torch.where(kept, row, math.nan), axes.T @ H
        root = axes.T @ linalg.semidefinite_factor(R)
        R = linalg.symmetrize(root @ root.T)
        state, _ = algebra.update(state, row - H @ state.mean, H, R)
        rows.append((row, H, R))
    y, H, R = (torch.stack(part) for part in zip(*rows, strict=True))
    turned = model.replace(
        emission_matrix=TimeVarying(H), emission_cov=TimeVarying(R), emission_offset=None
    )
    return turned, y
