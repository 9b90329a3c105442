"""The time loop that every sequential filter and smoother shares.

A state is whatever a filter carries: moments, a factor, an ensemble. Results are `(..., T, ...)`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchkf.core.algebra import Moments
from torchkf.core.results import FilterResult, SmootherResult

State = TypeVar("State")


class Step(NamedTuple, Generic[State]):
    """One step of a filter."""

    predicted: State
    filtered: State
    log_likelihood: Tensor


def filter_steps(
    prior: State,
    steps: int,
    predict: Callable[[State, int], State],
    update: Callable[[State, int], tuple[State, Tensor]],
) -> Iterator[Step[State]]:
    """Yield each step in turn, keeping none. `predict(state, t)` takes step `t` to `t + 1`."""
    predicted = prior
    for t in range(steps):
        filtered, log_likelihood = update(predicted, t)
        yield Step(predicted, filtered, log_likelihood)
        if t < steps - 1:
            predicted = predict(filtered, t)


def collect_filter(
    steps: Iterable[Step[State]], moments: Callable[[State], Moments]
) -> FilterResult:
    """Stack the steps of a filter. `moments` gives the mean and covariance of a state."""
    rows = [(moments(s.predicted), moments(s.filtered), s.log_likelihood) for s in steps]
    predicted = stack_moments([row[0] for row in rows])
    filtered = stack_moments([row[1] for row in rows])
    terms = torch.stack([row[2] for row in rows], -1)
    return FilterResult(
        mean=filtered.mean,
        cov=filtered.cov,
        log_likelihood=terms.sum(-1),
        predicted_mean=predicted.mean,
        predicted_cov=predicted.cov,
        step_log_likelihood=terms,
    )


def smooth_back(
    state: State,
    log_likelihoods: Sequence[Tensor],
    smooth: Callable[[State, int], tuple[State, Tensor]],
    moments: Callable[[State], Moments],
) -> SmootherResult:
    """Run a smoother back from the last state, given the log-likelihood of each step.

    `smooth(later, t)` takes the smoothed state of step `t + 1` and returns that of step `t`, with
    Cov(z[t + 1], z[t]).
    """
    states, cross_covs = [moments(state)], []
    for t in range(len(log_likelihoods) - 2, -1, -1):
        state, cross_cov = smooth(state, t)
        states.append(moments(state))
        cross_covs.append(cross_cov)
    mean, cov = stack_moments(states[::-1])
    return SmootherResult(
        mean=mean,
        cov=cov,
        log_likelihood=torch.stack(list(log_likelihoods), -1).sum(-1),
        cross_cov=torch.stack(cross_covs[::-1], -3) if cross_covs else cov.narrow(-3, 0, 0),
    )


def stack_moments(states: Sequence[Moments]) -> Moments:
    """Stack states of one shape along a time axis."""
    means, covs = [state.mean for state in states], [state.cov for state in states]
    return Moments(torch.stack(means, -2), torch.stack(covs, -3))
