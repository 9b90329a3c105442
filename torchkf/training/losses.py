"""The losses of a Kalman layer on a batch. Each is a sum in nats, with the count of its terms."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf.core import linalg
from torchkf.training.sequences import Record


class Loss(NamedTuple):
    """A negative log-density, the number of values in it, and their squared error, if known."""

    total: Tensor
    size: Tensor
    squared_error: Tensor | None = None


def layer_inputs(batch: Record) -> Record:
    """Return the keyword arguments that a batch holds for the layer."""
    return {name: batch[name] for name in ("controls", "covariates") if name in batch}


def likelihood_loss(layer: Any, batch: Record) -> Loss:
    """Score all observed values by their marginal likelihood."""
    y, inputs = batch["y"], layer_inputs(batch)
    if hasattr(layer, "log_likelihood"):
        log_likelihood = layer.log_likelihood(y, **inputs)
    else:
        log_likelihood = layer(y, **inputs).log_likelihood
    return Loss(-log_likelihood.sum(), (~y.isnan()).sum())


def held_out_loss(layer: Any, batch: Record, hidden: Tensor) -> Loss:
    """Hide some observed values, and score the layer's imputation of them."""
    y = batch["y"]
    filled = layer.impute(y.masked_fill(hidden, math.nan), **layer_inputs(batch))
    return _gaussian_loss(filled.mean, filled.variance, y.masked_fill(~hidden, math.nan))


def states_loss(layer: Any, batch: Record, smooth: bool) -> Loss:
    """Score the estimates of the first state components against their known values."""
    if "states" not in batch:
        raise ValueError('the "states" loss needs the true states: give the data `states`')
    out = (layer.smooth if smooth else layer)(batch["y"], **layer_inputs(batch))
    size = batch["states"].shape[-1]
    if size > out.mean.shape[-1]:
        raise ValueError(f"states must have at most {out.mean.shape[-1]} components, got {size}")
    return _gaussian_loss(out.mean[..., :size], out.variance[..., :size], batch["states"])


def draw_hidden(y: Tensor, seeds: list[tuple[int, ...]], share: float, length: int) -> Tensor:
    """Choose stretches of `length` steps to hide in each component, from each sequence's seed."""
    _, steps, size = y.shape
    rows = []
    for seed in seeds:
        generator = np.random.default_rng(seed)
        shift = int(generator.integers(length))
        stretches = generator.random((steps // length + 2, size)) < share
        rows.append(stretches.repeat(length, 0)[shift : shift + steps])
    return torch.from_numpy(np.stack(rows)).to(y.device)


def _gaussian_loss(mean: Tensor, variance: Tensor, target: Tensor) -> Loss:
    known = ~target.isnan()
    error = torch.where(known, target - mean, 0)
    std = torch.where(known, variance, 1).sqrt()
    density = linalg.whitened_log_density(error / std, std, known)
    return Loss(-density.sum(), known.sum(), error.detach().square().sum())
