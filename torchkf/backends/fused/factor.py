"""The factorisation S = L D Lᵀ of a semi-definite matrix, inside a kernel."""

from __future__ import annotations

import sys
from collections.abc import Callable

from torchkf.backends.fused.ir import Index, Type, Value, Variable
from torchkf.backends.fused.matrices import Matrix


class Factor:
    """Unit lower triangular L and diagonal D. A component that others determine gets pivot 0.

    Args:
        S: The matrix.
        check: Is given each variance, its pivot and whether it takes part.
        keep: Tells of each component whether it takes part.

    Attributes:
        deficient: Whether a pivot is zero. Solutions may then hold, but their derivatives do not.
    """

    def __init__(
        self,
        S: Matrix,
        check: Callable[[Value, Value, Value], None],
        keep: Callable[[Index], Value] | None = None,
    ) -> None:
        self.space, self.size = space, size = S.space, S.rows
        self.pivots, self.inverses = space.matrix(size, 1), space.matrix(size, 1)
        self.Lt = space.matrix(size, size)
        true = space.code.constant(Type("i1", space.layout.sequences), 1)
        deficient = Variable(~true)
        with space.scope():
            U = space.matrix(size, size)  # D Lᵀ
            for i in space.range(size):
                U.row(i).set(S.row(i) - self.Lt.T.row(i).times(U, 0, i))
                pivot = U[i, i]
                dependent = pivot <= 8 * size * sys.float_info.epsilon * S[i, i]
                kept = keep(i) if keep else true
                check(S[i, i], pivot, kept)
                deficient.value = deficient.value | (dependent & kept)
                dependent = dependent | ~kept
                self.pivots[i, 0] = dependent.select(0, pivot)
                self.inverses[i, 0] = inverse = dependent.select(0, 1 / pivot)
                self.Lt.row(i).set(inverse * U.row(i))
        self.deficient = deficient.value

    def forward(self, X: Matrix) -> None:
        """Replace X by L⁻¹ X."""
        for i in self.space.range(self.size):
            X.row(i).set(X.row(i) - self.Lt.T.row(i).times(X, 0, i))

    def backward(self, X: Matrix, divide: bool = False) -> None:
        """Replace X by L⁻ᵀ X, or by L⁻ᵀ D⁻¹ X."""
        for i in self.space.range(self.size, backwards=True):
            row = self.inverses[i, 0] * X.row(i) if divide else X.row(i)
            X.row(i).set(row - self.Lt.row(i).times(X, i + 1, self.size))

    def solve(self, X: Matrix) -> None:
        """Replace X by S⁻¹ X."""
        self.forward(X)
        self.backward(X, divide=True)
