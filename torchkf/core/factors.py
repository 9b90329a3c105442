"""Triangular factors of A Aᵀ that are found from A, with derivatives that survive rank loss.

The usual derivative of a QR decomposition divides by the triangle, only to turn the factor's
columns among themselves. Nothing that depends on L Lᵀ alone needs that turn, so it is left out.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

from torchkf.core import linalg
from torchkf.core.linalg import cut


def negligible(dtype: torch.dtype) -> float:
    """Return the share of a row's length below which what is left of it counts as nothing."""
    return torch.finfo(dtype).eps ** 0.75


def product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply matrices so that a component which is known exactly keeps a row of zeros."""
    return linalg.flush(left @ right, left.detach().abs() @ right.detach().abs())


def rotate(A: Tensor) -> tuple[Tensor, Tensor]:
    """Return a lower triangular L and an orthogonal Θ with A Θ = [L, 0].

    `A` is `(..., n, k)` with k ≥ n, and of any rank. The derivative of L is not triangular, so
    use L only as some square root of A Aᵀ. The first derivative of L Lᵀ is then always exact.
    """
    rows, columns = A.shape[-2:]
    basis, upper = torch.linalg.qr(A.detach().mT, mode="complete")
    signs = torch.nn.functional.pad(_signs(upper), (0, columns - rows), value=1.0)
    basis, rotated = basis * signs, upper.mT * signs
    if not _may_have_derivative(A):
        return cut(rotated, -1, 0, rows), basis
    rotated = rotated + (A - A.detach()) @ basis
    if rows == columns:
        return rotated, basis
    turn = _follow(rotated)
    return rotated @ cut(turn, -1, 0, rows), basis @ turn


def _follow(rotated: Tensor) -> Tensor:
    """Return the rotation, equal to I, whose derivative keeps the tail of [L, 0] at zero."""
    rows, columns = rotated.shape[-2:]
    unit = rotated / _lengths(rotated).unsqueeze(-1)
    head, tail = unit.split([rows, columns - rows], -1)
    # The least-squares solution of head @ angles = tail, damped where head is singular.
    damping = negligible(head.dtype) * linalg.identity_like(head)
    q, r = torch.linalg.qr(linalg.join(head, damping).mT)
    angles = cut(q, -2, 0, rows) @ linalg.solve_lower(r.mT, tail)
    corner = torch.nn.functional.pad(angles, (rows, 0, 0, columns - rows))
    turn, r = torch.linalg.qr(linalg.identity_like(corner) + corner.mT - corner)
    return turn * _signs(r)


def triangularize(A: Tensor) -> Tensor:
    """Return the Cholesky factor of A Aᵀ without forming it, for `(..., n, k)` with k ≥ n.

    Where A has full rank, the derivatives are those of that factor, so it can place sigma points
    and enter triangular solves. Elsewhere they are finite, and exact for L Lᵀ.
    """
    L, _ = rotate(A)
    return L @ cholesky_turn(L) if _may_have_derivative(L) else L


def cholesky_turn(L: Tensor) -> Tensor:
    """Return the rotation, equal to I, whose derivative keeps that of a triangular L triangular."""
    if not _may_have_derivative(L):
        return linalg.identity_like(L)
    lengths, pivots = _lengths(L), L.detach().diagonal(dim1=-2, dim2=-1)
    fill = torch.where(pivots > torch.finfo(L.dtype).eps ** 0.5 * lengths, 0, lengths)
    turn, r = torch.linalg.qr((L + torch.diag_embed(fill)).mT)
    return turn * _signs(r)


def orthogonalize(W: Tensor, weights: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Run Thornton's weighted Gram-Schmidt on the last `count` rows of W, from the bottom up.

    Returns U, d and a remainder E with W diag(weights) Wᵀ = U diag(d) Uᵀ + E diag(weights) Eᵀ.
    The last `count` rows of U are unit upper triangular, and those of E are left out, being zero.
    """
    rows = W.shape[-2]
    first = rows - count
    floors = negligible(W.dtype) ** 2 * linalg.matvec(W.detach().square(), weights.detach())
    columns, pivots = [], []
    for j in range(rows - 1, first - 1, -1):
        row = W.select(-2, j)
        # Rows below take part too: one that was dependent may not stay so under a change of W.
        covariances = linalg.matvec(W, weights * row)
        variance = covariances.narrow(-1, j, 1)
        dependent = variance <= floors.narrow(-1, j, 1)
        pivot = torch.where(dependent, 0, variance)
        column = torch.where(dependent, 0, covariances / torch.where(dependent, 1, pivot))
        W = W - column.unsqueeze(-1) * row.unsqueeze(-2)
        columns.append(column)
        pivots.append(pivot)
    U = torch.stack(columns[::-1], -1)
    ones = cut(linalg.identity_like(U.mT), -1, first)
    U = U - U.detach().tril(-first) + ones
    return U, torch.cat(pivots[::-1], -1), cut(W, -2, 0, first)


def _signs(upper: Tensor) -> Tensor:
    pivots = upper.detach().diagonal(dim1=-2, dim2=-1)
    return torch.ones_like(pivots).copysign(pivots).unsqueeze(-2)


def _lengths(matrix: Tensor) -> Tensor:
    lengths = torch.linalg.vector_norm(matrix.detach(), dim=-1)
    return torch.where(lengths > 0, lengths, 1)


def _may_have_derivative(tensor: Tensor) -> bool:
    return (
        tensor.requires_grad
        or torch.compiler.is_compiling()
        or forward_ad._current_level >= 0
        or _functorch.is_functorch_wrapped_tensor(tensor)
    )
