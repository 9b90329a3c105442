"""The factorisation S = L D Lᵀ of a semi-definite matrix, inside a kernel."""

from __future__ import annotations

import sys
from collections.abc import Callable

from torchkf.backends.fused.ir import Index, Type, Value, Variable
from torchkf.backends.fused.matrices import Matrix

# A subtraction that shrinks a variance by more than this loses too many digits.
CANCELLATION = 2.0**11
# A pivot that is this much smaller than its variance makes solutions unreliable.
_SINGULARITY = {"float": CANCELLATION, "double": 2.0**28}


class Factor:
    """Unit lower triangular L and diagonal D. A component that others determine gets pivot 0.

    Args:
        S: The matrix.
        keep: Tells of each component whether it takes part.

    Attributes:
        cancels: Whether a pivot lost digits to cancellation.
        singular: Whether a pivot lost so many that solutions are unreliable.
        deficient: Whether a pivot is zero. Solutions may hold, but their derivatives do not.
    """

    def __init__(self, S: Matrix, keep: Callable[[Index], Value] | None = None) -> None:
        self.space, self.size = space, size = S.space, S.rows
        self.pivots, self.inverses = space.matrix(size, 1), space.matrix(size, 1)
        self.Lt = space.matrix(size, size)
        false = space.code.constant(Type("i1", space.layout.sequences), 0)
        flags = [Variable(false) for _ in range(3)]
        with space.scope():
            U = space.matrix(size, size)  # D Lᵀ
            for i in space.range(size):
                U.row(i).set(S.row(i) - self.Lt.T.row(i).times(U, 0, i))
                pivot = U[i, i]
                dependent = pivot <= 8 * size * sys.float_info.epsilon * S[i, i]
                limits = CANCELLATION, _SINGULARITY[space.layout.scalar]
                findings = [*(S[i, i] > limit * pivot for limit in limits), dependent]
                if keep is not None:
                    findings, dependent = [x & keep(i) for x in findings], dependent | ~keep(i)
                for flag, finding in zip(flags, findings, strict=True):
                    flag.value = flag.value | finding
                self.pivots[i, 0] = dependent.select(0, pivot)
                self.inverses[i, 0] = inverse = dependent.select(0, 1 / pivot)
                self.Lt.row(i).set(inverse * U.row(i))
        self.cancels, self.singular, self.deficient = (flag.value for flag in flags)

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
