"""The `torch` backend: a readable loop of tensor operations, on any device and in any form."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic

import torch
from torch import Tensor

from torchkf.backends import driver
from torchkf.backends.base import Backend
from torchkf.backends.driver import State, Step
from torchkf.core import algebra, linalg
from torchkf.core.algebra import Moments, Transition
from torchkf.core.parameters import Covariance
from torchkf.core.problem import Problem, entries
from torchkf.core.results import FilterResult, SmootherResult


class Form(ABC, Generic[State]):
    """A way to carry a Gaussian state, which has a `mean`, and its algebra for one step."""

    def noise(self, cov: Covariance) -> Any:
        """Convert the transition noise of all steps at once to what `predict` takes."""
        return cov

    @abstractmethod
    def start(self, prior: Moments) -> State:
        """Convert a mean and covariance to a state."""

    @abstractmethod
    def moments(self, state: State) -> Moments:
        """Convert a state to a mean and covariance."""

    @abstractmethod
    def predict(self, state: State, transition: Transition) -> State:
        """Advance a state by one step."""

    @abstractmethod
    def update(
        self, state: State, innovation: Tensor, matrix: Tensor, cov: Covariance
    ) -> tuple[State, Tensor]:
        """Condition on an innovation with NaN in its gaps, and return the log-likelihood too."""

    @abstractmethod
    def smoother(
        self, filtered: Sequence[State], transition: Transition
    ) -> Callable[[State, int], tuple[State, Tensor]]:
        """Return the step for `driver.collect_smoother`.

        `filtered` holds all states but the last, and `transition` has a time axis.
        """


class StandardForm(Form[Moments]):
    """Carries the covariance itself, with Joseph's update."""

    def start(self, prior: Moments) -> Moments:
        return prior

    def moments(self, state: Moments) -> Moments:
        return state

    def predict(self, state: Moments, transition: Transition) -> Moments:
        return algebra.predict(state, transition)

    def update(
        self, state: Moments, innovation: Tensor, matrix: Tensor, cov: Covariance
    ) -> tuple[Moments, Tensor]:
        return algebra.update(state, innovation, matrix, cov)

    def smoother(
        self, filtered: Sequence[Moments], transition: Transition
    ) -> Callable[[Moments, int], tuple[Moments, Tensor]]:
        # No gain depends on another, so one batched call finds them all.
        reversals = split_transition(
            algebra.reverse(driver.stack_moments(filtered), transition), len(filtered)
        )

        def smooth(later: Moments, t: int) -> tuple[Moments, Tensor]:
            return algebra.predict(later, reversals[t]), later.cov @ reversals[t].matrix.mT

        return smooth


def split_transition(transition: Transition, count: int) -> list[Transition]:
    """Split a transition with a time axis into `count` steps."""
    matrices, offsets, covs = (entries(part, count) for part in transition)
    return [Transition(matrices[t], offsets[t], covs[t]) for t in range(count)]


class LoopBackend(Backend):
    """Runs one form's algebra step by step."""

    def __init__(self, form: Form[Any]) -> None:
        self.form = form

    def filter(self, problem: Problem) -> FilterResult:
        steps = self._steps(problem, self._transition(problem))
        return driver.collect_filter(steps, self.form.moments)

    def smoother(self, problem: Problem) -> SmootherResult:
        transition = self._transition(problem)
        steps = list(self._steps(problem, transition))
        # A single step is never smoothed, but no form should have to handle an empty list.
        filtered = [step.filtered for step in steps[:-1] or steps]
        smooth = self.form.smoother(filtered, transition)
        return driver.collect_smoother(steps, smooth, self.form.moments)

    def log_likelihood(self, problem: Problem) -> Tensor:
        # A running float32 sum would lose digits over a long sequence.
        total = torch.zeros((), dtype=linalg.wide_dtype(problem.y.device), device=problem.y.device)
        for step in self._steps(problem, self._transition(problem)):
            total = total + step.log_likelihood.to(total.dtype)
        return total.to(problem.y.dtype)

    def _transition(self, problem: Problem) -> Transition:
        matrix, offset, cov = problem.transition
        return Transition(matrix, offset, self.form.noise(cov))

    def _steps(self, problem: Problem, transition: Transition) -> Iterator[Step[Any]]:
        steps = problem.y.shape[1]
        transitions = split_transition(transition, steps - 1)
        y = entries(problem.y, steps)
        matrices = entries(problem.emission_matrix, steps)
        covs = entries(problem.emission_cov, steps)

        def predict(state: Any, t: int) -> Any:
            return self.form.predict(state, transitions[t])

        def update(state: Any, t: int) -> tuple[Any, Tensor]:
            expected = linalg.matvec(matrices[t], state.mean)
            return self.form.update(state, y[t] - expected, matrices[t], covs[t])

        return driver.filter_steps(self.form.start(problem.prior), steps, predict, update)
