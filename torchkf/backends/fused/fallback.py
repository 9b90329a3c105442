"""The kernels' jobs in torch operations, for what the kernels cannot do.

That is forward-mode and second derivatives, and smoothing through a singular covariance.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchkf.backends.fused.interface import INPUTS, Job
from torchkf.backends.loop import LoopBackend, StandardForm
from torchkf.backends.scan import ScanBackend, scan_advice
from torchkf.core.parameters import Diagonal
from torchkf.core.problem import Problem


def forward(job: Job, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Return the results of a job."""
    named = zip(INPUTS, inputs, strict=True)
    fields: Any = {k: Diagonal(x) if k.endswith("cov") and x.ndim == 3 else x for k, x in named}
    problem = Problem(**fields)
    backend = ScanBackend() if scan_advice(problem)[0] else LoopBackend(StandardForm())
    if job.detail == 0:
        return [backend.log_likelihood(problem)]
    result = backend.smoother(problem) if job.smooth else backend.filter(problem)
    if job.detail == 1:
        return [result.log_likelihood, result.mean, result.variance]
    return [getattr(result, name) for name in job.results]


def backward(
    job: Job, inputs: Sequence[Tensor], bars: Sequence[Tensor | None], wanted: Sequence[bool]
) -> Sequence[Tensor]:
    """Return the gradients in the wanted inputs, given those in the results."""
    return pull_back(lambda *inputs: forward(job, inputs), inputs, bars, wanted)


def pull_back(
    function: Callable[..., Sequence[Tensor]],
    arguments: Sequence[Any],
    bars: Sequence[Tensor | None],
    wanted: Sequence[bool],
) -> Sequence[Tensor]:
    """Return a function's gradients in the wanted arguments, given those in some of its results."""

    def restricted(*chosen: Tensor) -> list[Tensor]:
        pairs = zip(scatter(chosen, wanted), arguments, strict=True)
        results = function(*(old if new is None else new for new, old in pairs))
        return [result for result, bar in zip(results, bars, strict=True) if bar is not None]

    chosen = [x for x, want in zip(arguments, wanted, strict=True) if want]
    return torch.func.vjp(restricted, *chosen)[1]([bar for bar in bars if bar is not None])


def scatter(found: Sequence[Tensor], wanted: Sequence[bool]) -> list[Tensor | None]:
    """Put the tensors in the wanted places, and None in the others."""
    remaining = iter(found)
    return [next(remaining) if want else None for want in wanted]
