"""The algebra of the unscented filters, in the notation of `sigma`.

The state is m + X ξ and a function's value is its mean + Y ξ, for unknowns ξ of covariance S.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkf.backends import driver
from torchkf.backends.driver import Step
from torchkf.core import algebra, factors, linalg
from torchkf.core.algebra import Moments, Transition
from torchkf.core.gaussian import Gaussian
from torchkf.core.parameters import Covariance, Diagonal, as_matrix, variances_of
from torchkf.core.results import SmootherResult
from torchkf.linear.factored import Factored, as_spread
from torchkf.linear.square_root import SquareRootForm
from torchkf.nonlinear.problem import Problem
from torchkf.nonlinear.recursion import SmoothingRecursion
from torchkf.nonlinear.sigma import SigmaPoints
from torchkf.nonlinear.stage import Stage


class Estimate(NamedTuple):
    """A state. A predicted one also tells how the transition made it."""

    mean: Tensor
    spread: Tensor  # the covariance, or its Cholesky factor in the square-root form
    origin: Tensor | None = None  # X of the state before
    columns: Tensor | None = None  # Y
    points: Tensor | None = None


class Additive(SmoothingRecursion[Estimate]):
    """Adds the noise to the transformed covariance, and draws new points for the update."""

    def __init__(self, problem: Problem, alpha: float, beta: float, kappa: float) -> None:
        super().__init__(problem)
        self.points = SigmaPoints(self.dimensions(), alpha, beta, kappa, problem.prior.mean)
        self.transition_noises = self.transition.noises(self.noise)
        self.emission_noises = self.emission.noises(self.noise)
        if self.points.subtracts:
            self.causes += ", or the negative centre weight made a covariance indefinite"
            self.remedies = (*self.remedies, "a larger beta or kappa")

    def dimensions(self) -> int:
        """Return the number of dimensions that the points span."""
        for stage in (self.transition, self.emission):
            if stage.noise_dim:
                raise ValueError(
                    f'form must be "augmented", since {stage.function.name} takes noise'
                )
        return self.transition.size

    def noise(self, cov: Covariance) -> Any:
        """Convert the noise of all steps at once to what the form takes."""
        return cov

    def start(self) -> Estimate:
        prior = self.problem.prior
        return Estimate(prior.mean, linalg.symmetrize(prior.cov))

    def moments(self, state: Estimate) -> Moments:
        return Moments(state.mean, state.spread)

    def factor(self, state: Estimate) -> Tensor:
        """Return the Cholesky factor of the state's covariance."""
        return linalg.semidefinite_factor(state.spread)

    def draw(self, state: Estimate) -> tuple[Tensor, Tensor]:
        """Return the sigma points of a state, and X."""
        factor = self.factor(state)
        return state.mean + self.points.offsets(factor), self.points.columns(factor)

    def transform(self, stage: Stage, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and Y of a function's values at the points."""
        return self.points.transform(values, stage.difference, stage.dtype)

    def predict(self, state: Estimate, t: int) -> Estimate:
        points, X = self.draw(state)
        mean, Y = self.transform(self.transition, self.transition(points, t))
        return Estimate(mean, self.combine(Y, self.transition_noises[t]), X, Y)

    def update(self, state: Estimate, t: int) -> tuple[Estimate, Tensor]:
        points, X = self.draw(state)
        return self.observe(state.mean, X, self.emission(points, t), self.emission_noises[t], t)

    def observe(
        self, mean: Tensor, X: Tensor, values: Tensor, noise: Any, t: int
    ) -> tuple[Estimate, Tensor]:
        """Condition on `y[t]`, given the emission's values at the points."""
        expected, Y = self.transform(self.emission, values)
        innovation, poison = self.innovation(expected, t)
        shift, spread, term = self.condition(X, Y, noise, innovation)
        return Estimate(mean + shift, spread), term + poison

    def combine(self, Y: Tensor, noise: Any) -> Tensor:
        """Return the spread of Y ξ plus independent noise."""
        cov = linalg.sandwich(Y, Diagonal(self.points.signs)) + as_matrix(noise)
        return self._checked(cov, Y)

    def condition(
        self, X: Tensor, Y: Tensor, noise: Any, innovation: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean and spread of X ξ given Y ξ + noise, and the log-likelihood."""
        unknowns, term = algebra.update(self._unknowns(), innovation, Y, noise)
        cov = self._checked(linalg.sandwich(X, unknowns.cov), X)
        return linalg.matvec(X, unknowns.mean), cov, term

    def step_back(
        self, filtered: Estimate, predicted: Estimate, later: Estimate, t: int
    ) -> tuple[Estimate, Tensor]:
        """Do one step of the Rauch-Tung-Striebel smoother."""
        X, Y = predicted.origin, predicted.columns
        assert X is not None and Y is not None
        transition = Transition(Y, torch.zeros_like(later.mean), self.added_noise(t))
        gain, _, rest = algebra.reverse(self._unknowns(), transition)
        G = X @ gain
        # The filter never wraps an angle, so this plain difference is the right one.
        mean = filtered.mean + linalg.matvec(G, later.mean - predicted.mean)
        cov = linalg.sandwich(X, rest) + linalg.sandwich(G, later.spread)
        return Estimate(mean, self._checked(cov, X)), later.spread @ G.mT

    def added_noise(self, t: int) -> Covariance:
        """Return the transition noise that the points leave out."""
        return self.transition_noises[t]

    def smooth(self, steps: Sequence[Step[Estimate]]) -> SmootherResult:
        def step_back(later: Estimate, t: int) -> tuple[Estimate, Tensor]:
            return self.step_back(steps[t].filtered, steps[t + 1].predicted, later, t)

        return driver.collect_smoother(steps, step_back, self.moments)

    def _unknowns(self) -> Moments:
        return Moments(torch.zeros_like(self.points.signs), torch.diag(self.points.signs))

    def _checked(self, cov: Tensor, columns: Tensor) -> Tensor:
        """Return the covariance, or NaN if a subtraction took more than there was."""
        cov = linalg.symmetrize(cov)
        if not self.points.subtracts:
            return cov
        scale = columns.detach().square().sum(-1) + variances_of(cov.detach()).abs()
        slack = torch.where(scale > 0, torch.finfo(cov.dtype).eps ** 0.5 * scale, 1)
        return cov + 0 * linalg.cholesky(cov.detach() + torch.diag_embed(slack))


class Augmented(Additive):
    """Spreads one set of points over state and noises, and sends it through both functions.

    Additive emission noise needs no points, so diagonal noise stays cheap.
    """

    def dimensions(self) -> int:
        self.shock_dim = self.transition.noise_dim or self.transition.size
        return self.transition.size + self.shock_dim + self.emission.noise_dim

    def predict(self, state: Estimate, t: int) -> Estimate:
        points, X = self.draw(state)
        noise = self._noise_points(self.transition_noises[t], self.transition.size)
        if self.transition.noise_dim:
            points = self.transition(points, t, noise)
        else:
            points = self.transition(points, t) + noise
        mean, Y = self.transform(self.transition, points)
        return Estimate(mean, self.combine(Y, self.added_noise(t)), X, Y, points)

    def update(self, state: Estimate, t: int) -> tuple[Estimate, Tensor]:
        points, X = state.points, state.columns
        if points is None or X is None:
            points, X = self.draw(state)
        cov = self.emission_noises[t]
        if not self.emission.noise_dim:
            return self.observe(state.mean, X, self.emission(points, t), cov, t)
        noise = self._noise_points(cov, self.transition.size + self.shock_dim)
        none = Diagonal(state.mean.new_zeros(self.emission.size))
        return self.observe(state.mean, X, self.emission(points, t, noise), none, t)

    def added_noise(self, t: int) -> Covariance:
        return Diagonal(self.problem.prior.mean.new_zeros(self.transition.size))

    def _noise_points(self, cov: Covariance, start: int) -> Tensor:
        offsets = self.points.offsets(as_spread(cov).root(), start)
        return offsets.expand(-1, len(self.problem.prior.mean), -1)


class SquareRoot(Additive):
    """The additive filter on Cholesky factors, by QR decompositions alone."""

    linear = SquareRootForm()

    def noise(self, cov: Covariance) -> Any:
        return self.linear.noise(cov)

    def start(self) -> Estimate:
        prior = self.problem.prior
        factor = as_spread(prior.cov).root() if prior._factor is None else prior._factor
        return Estimate(prior.mean, factors.triangularize(factor))

    def moments(self, state: Estimate) -> Moments:
        return Moments(state.mean, linalg.symmetrize(state.spread @ state.spread.mT))

    def gaussian(self, state: Estimate) -> Gaussian:
        return Gaussian._unchecked(state.mean, None, state.spread)

    def factor(self, state: Estimate) -> Tensor:
        return state.spread

    def combine(self, Y: Tensor, noise: Any) -> Tensor:
        return self._factor_of(Y, as_spread(noise).root())

    def condition(
        self, X: Tensor, Y: Tensor, noise: Any, innovation: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        ones = linalg.identity_like(X).expand(len(X), -1, -1)
        prior = Factored.from_factor(torch.zeros_like(X[:, 0]), ones)
        unknowns, term = self.linear.update(prior, innovation, Y, noise)
        shift, root = linalg.matvec(X, unknowns.mean), factors.product(X, unknowns.factor)
        if self.points.subtracts:
            # That took the last unknown's variance to be +1. Sherman and Morrison make it -1.
            mean, row = unknowns.mean[:, -1:], unknowns.factor[:, -1]
            ratio = 2 * row.square().sum(-1, keepdim=True) - 1
            pull = linalg.matvec(root, row)
            shift = shift - 2 * pull * mean / ratio
            term = term - (ratio.log() / 2 + mean.square() / ratio).squeeze(-1)
            root = _subtract(root, pull * (2 / ratio).sqrt())
        return shift, factors.triangularize(root), term

    def step_back(
        self, filtered: Estimate, predicted: Estimate, later: Estimate, t: int
    ) -> tuple[Estimate, Tensor]:
        X, Y = predicted.origin, predicted.columns
        assert X is not None and Y is not None
        whiten = _pseudo_inverse(predicted.spread)
        G = X @ (whiten @ Y).mT @ whiten
        mean = filtered.mean + linalg.matvec(G, later.mean - predicted.mean)
        carried = G @ later.spread
        noise = G @ as_spread(self.transition_noises[t]).root()
        factor = self._factor_of(X - G @ Y, linalg.join(noise, carried))
        return Estimate(mean, factor), later.spread @ carried.mT

    def _factor_of(self, Y: Tensor, root: Tensor) -> Tensor:
        """Return the Cholesky factor of Y S Yᵀ + root rootᵀ."""
        if self.points.subtracts:
            return factors.triangularize(_subtract(linalg.join(Y[..., :-1], root), Y[..., -1]))
        return factors.triangularize(linalg.join(Y, root))


def _subtract(A: Tensor, v: Tensor) -> Tensor:
    """Return a square root of A Aᵀ - v vᵀ, or NaN if that is indefinite."""
    u = linalg.matvec(_pseudo_inverse(A), v)
    share = 1 / (1 + (1 - u.square().sum(-1, keepdim=True)).sqrt())
    return A - (share * v).unsqueeze(-1) * u.unsqueeze(-2)


def _pseudo_inverse(A: Tensor) -> Tensor:
    """Return Aᵀ (A Aᵀ)⁻¹, damped only where a row is lost to rounding."""
    lengths = torch.linalg.vector_norm(A.detach(), dim=-1)
    damping = torch.where(lengths > 0, factors.negligible(A.dtype) * lengths, 1)
    q, r = torch.linalg.qr(linalg.join(A, torch.diag_embed(damping)).mT)
    return torch.linalg.solve_triangular(r, q[..., : A.shape[-1], :].mT, upper=True).mT
