"""The update inside a kernel, one observed component at a time, and its adjoint.

A component is y = h·z + N(0, r). With the state N(m, P): u = P h, s = h·u + r, e = y - h·m and
k = u / s. A missing component has w = 0 in place of w = 1 / s, so the lanes need no branch.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from torchkf.backends.fused.density import LogDensity
from torchkf.backends.fused.factor import CANCELLATION, Factor
from torchkf.backends.fused.frame import Column, Frame, Operand
from torchkf.backends.fused.ir import Value
from torchkf.backends.fused.matrices import ZERO, Matrix
from torchkf.backends.fused.transition import Belief


class Sensors(NamedTuple):
    """Independent components, one in each row, or the gradients in them."""

    H: Matrix
    y: Matrix
    r: Matrix


class Emission:
    """y = H z + N(0, R) with diagonal R."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self.code, self.space = frame, frame.code, frame.space
        self.n, self.m = n, m = frame.n, frame.m
        self._y, self._H = Column(frame, "y"), Operand(frame, "emission_matrix", m, n)
        # What the adjoint needs of each component: u, w and e.
        self.tape_shapes = [self.space.shape(m, columns) for columns in (n, 1, 1)]
        if frame.variant.adjoint:
            self._y_bar = Operand(frame, "y_gradient", m, 1)
            self._H_bar = Operand(frame, "emission_matrix_gradient", m, n)
        self._declare_noise()

    def update(
        self, t: Value, state: Belief, density: LogDensity | None, tape: list[Matrix] | None
    ) -> None:
        """Condition the state on step `t`."""
        m, P = state
        with self.space.scope():
            sensors = self._sensors(t)
            u, k = self.space.matrix(1, self.n), self.space.matrix(1, self.n)
            for i in self.code.range(0, self.m):
                h, y, r = sensors.H.row(i), sensors.y[i, 0], sensors.r[i, 0]
                observed = y.equals(y)
                if tape:
                    tape[1][i, 0] = 0
                with self.code.when(observed.any()):
                    u.set(h @ P)
                    s = h.dot(u) + r
                    e = observed.select(y - h.dot(m), 0)
                    w = observed.select((s > 0).select(1 / s, math.nan), 0)
                    k.set(w * u)
                    m.add(e * k)
                    for careful in self.frame.guard(observed & (s > CANCELLATION * r)):
                        if careful:
                            self._joseph(P, h, r, u, k)
                        else:
                            P.set(P - k.T @ u)
                    if density:
                        density.include(observed, s, e * e * w)
                    if tape:
                        tape[0].row(i).set(u)
                        tape[1][i, 0], tape[2][i, 0] = w, e

    def update_adjoint(
        self, t: Value, state: Belief, bar: Belief, weight: Value, tape: list[Matrix]
    ) -> None:
        """Take the gradient in the updated `state` back to the predicted one.

        `weight` is the gradient in the step's log-likelihood. `state` is used up.
        """
        (m, P), (m_bar, P_bar) = state, bar
        for sensors, sensors_bar in self._sensors_and_gradients(t):
            k, a, u_bar = (self.space.matrix(1, self.n) for _ in range(3))
            for i in self.code.reversed(0, self.m):
                w = tape[1][i, 0]
                with self.code.when(w.differs(0).any()):
                    h, u, e = sensors.H.row(i), tape[0].row(i), tape[2][i, 0]
                    k.set(w * u)
                    a.set(k @ P_bar)
                    alpha, along = e * w, k.dot(m_bar)
                    e_bar = along - weight * alpha
                    s_bar = k.dot(a) - along * alpha + 0.5 * weight * (alpha * alpha - w)
                    u_bar.set(alpha * m_bar - 2.0 * a + s_bar * h)
                    a.set(0.5 * u_bar)
                    P_bar.add(a.T @ h + h.T @ a)
                    m_bar.set(m_bar - e_bar * h)
                    sensors_bar.y[i, 0] += e_bar
                    sensors_bar.r[i, 0] += s_bar
                    with self.code.when(self._wants_matrix()):
                        # Undoing the update only adds, so it is stable and saves taping P.
                        m.set(m - e * k)
                        P.add(k.T @ u)
                        sensors_bar.H.row(i).add(s_bar * u - e_bar * m + u_bar @ P)
        for gradient in (self._y_bar, self._H_bar, self._R_bar):
            gradient.flush(t)

    def _joseph(self, P: Matrix, h: Matrix, r: Value, u: Matrix, k: Matrix) -> None:
        """(I - k hᵀ) P (I - k hᵀ)ᵀ + r k kᵀ, as the plain update less its rounding error."""
        with self.space.scope():
            X, error = self.space.matrix(self.n, self.n), self.space.matrix(1, self.n)
            X.set(P - u.T @ k)
            error.set(h @ X - r * k)
            P.set(X - k.T @ error)
            P.mirror()

    def _declare_noise(self) -> None:
        self._r = Column(self.frame, "emission_cov")
        if self.frame.variant.adjoint:
            self._R_bar = Operand(self.frame, "emission_cov_gradient", self.m, 1)

    def _sensors(self, t: Value) -> Sensors:
        return Sensors(self._H.at(t), self._y.column(t), self._r.column(t))

    def _sensors_and_gradients(self, t: Value) -> Iterator[tuple[Sensors, Sensors]]:
        """Yield once. The adjoint reads only H, and adds to the gradients."""
        with self.space.scope():
            H = self._H.at(t)
            yield (
                Sensors(H, H, H),
                Sensors(self._H_bar.buffer, self._y_bar.buffer, self._R_bar.buffer),
            )

    def _wants_matrix(self) -> Value:
        return self._H_bar.present


class CorrelatedEmission(Emission):
    """A full R = L D Lᵀ, factored over the observed components, of which L⁻¹ y are independent."""

    def _declare_noise(self) -> None:
        m = self.m
        self._R = Operand(self.frame, "emission_cov", m, m, symmetric=True)
        if self.frame.variant.adjoint:
            self._R_bar = Operand(self.frame, "emission_cov_gradient", m, m, symmetric=True)

    def _sensors(self, t: Value) -> Sensors:
        (H, y, r), _, given = self._decorrelate(t)
        for i in self.space.range(self.m):
            y[i, 0] = given[i, 0].equals(given[i, 0]).select(y[i, 0], math.nan)
        return Sensors(H, y, r)

    def _sensors_and_gradients(self, t: Value) -> Iterator[tuple[Sensors, Sensors]]:
        space, m = self.space, self.m
        with space.scope():
            sensors, factor, _ = self._decorrelate(t)
            bar = Sensors(*(space.matrix(m, columns, lasting=True) for columns in (self.n, 1, 1)))
            for matrix in bar:
                matrix.set(ZERO)
            yield sensors, bar

            with self.code.when(self._R_bar.present):
                self.frame.give_up(factor.deficient)
                # The gradient in L⁻¹ R L⁻ᵀ: its diagonal moves D, and the rest moves L.
                S = space.matrix(m, m)
                for i in space.range(m):
                    S[i, i] = bar.r[i, 0]
                    for j in self.code.range(0, i, unroll=True):
                        along = bar.H.row(i).dot(sensors.H.row(j)) + bar.y[i, 0] * sensors.y[j, 0]
                        S[i, j] = S[j, i] = -0.5 * along * factor.inverses[j, 0]
                factor.backward(S)
                X = space.matrix(m, m)
                X.set(S.transposed())
                factor.backward(X)
                self._R_bar.buffer.add(X)
            for gradient, independent in ((self._H_bar, bar.H), (self._y_bar, bar.y)):
                with self.code.when(gradient.present):
                    factor.backward(independent)
                    gradient.buffer.add(independent)

    def _decorrelate(self, t: Value) -> tuple[Sensors, Factor, Matrix]:
        given = self._y.column(t)
        factor = Factor(self._R.at(t), keep=lambda i: given[i, 0].equals(given[i, 0]))
        if self.space.layout.scalar == "float":
            self.frame.give_up(factor.cancels)
        H, y, r = (self.space.matrix(self.m, columns, lasting=True) for columns in (self.n, 1, 1))
        H.set(self._H.at(t))
        r.set(factor.pivots)
        for i in self.space.range(self.m):
            y[i, 0] = given[i, 0].equals(given[i, 0]).select(given[i, 0], 0)
        factor.forward(H)
        factor.forward(y)
        return Sensors(H, y, r), factor, given

    def _wants_matrix(self) -> Value:
        return self._H_bar.present | self._R_bar.present
