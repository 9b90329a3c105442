"""Scaled sigma points, and the unscented transform as a sum of squares.

In N dimensions the 2N + 1 points are ξ = 0 and ±γ along each axis, with γ² = α² (N + κ). A
function's values there define 2N + 1 columns Y, such that the transform's covariance is Y S Yᵀ:

```text
N slopes       (f(γ) - f(-γ)) / 2γ
N bends        (c - c̄) / γ, where c = (f(γ) + f(-γ)) / 2 - f(0) and c̄ is their average
1 common bend  c̄ √(N |ρ|) / γ, where ρ = (α² κ + N β) / γ²
```

S is the identity, but for the sign of ρ in its last entry. So the function looks linear in 2N + 1
independent unknowns, and the linear filter's algebra applies. No large weights of opposite signs
meet, and a negative centre weight subtracts nothing unless α² κ + N β < 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real

import torch
from torch import Tensor

from torchkf.core import linalg


class SigmaPoints:
    """The points for `size` dimensions, in the dtype and on the device of `like`."""

    def __init__(self, size: int, alpha: float, beta: float, kappa: float, like: Tensor) -> None:
        for name, value in (("alpha", alpha), ("beta", beta), ("kappa", kappa)):
            if not isinstance(value, Real) or not math.isfinite(value):
                raise ValueError(f"{name} must be a finite number, got {value!r}")
        if alpha <= 0:
            raise ValueError(f"alpha must be positive, got {alpha}")
        if size + kappa <= 0:
            raise ValueError(
                f"kappa must be above {-size}, since the points span {size} dimensions, got {kappa}"
            )
        self.size = size
        self.gamma = alpha * math.sqrt(size + kappa)
        self.rho = (alpha**2 * kappa + size * beta) / self.gamma**2
        self.subtracts = self.rho < 0
        axes = self.gamma * torch.eye(size, dtype=like.dtype, device=like.device)
        self._points = torch.cat([axes.new_zeros(1, size), axes, -axes])
        last = like.new_full((1,), -1 if self.subtracts else 1)
        self.signs = torch.cat([like.new_ones(2 * size), last])

    def offsets(self, factor: Tensor, start: int = 0) -> Tensor:
        """Return `factor`, `(B, k, k)`, times the k coordinates from `start`: `(2N + 1, B, k)`."""
        points = self._points[:, start : start + factor.shape[-1]]
        return torch.einsum("pj,bij->pbi", points, factor)

    def columns(self, factor: Tensor) -> Tensor:
        """Return the columns of the linear function that `offsets(factor)` evaluates."""
        return torch.nn.functional.pad(factor, (0, 2 * self.size + 1 - factor.shape[-1]))

    def transform(
        self, values: Tensor, difference: Callable[[Tensor, Tensor], Tensor], dtype: torch.dtype
    ) -> tuple[Tensor, Tensor]:
        """Return the mean `(B, k)` and the columns `(B, k, 2N + 1)` of values found in `dtype`."""
        ahead, behind = difference(values[1:], values[0]).chunk(2)
        # A straight function's bends are rounding error, which a small α would magnify.
        coarseness = torch.finfo(dtype).eps / torch.finfo(values.dtype).eps / 4
        scale = coarseness * (values[0].abs() + ahead.abs()).detach()
        bends = linalg.flush((ahead + behind) / 2, scale)
        common = bends.mean(0, keepdim=True)
        parts = [
            (ahead - behind) / 2,
            bends - common,
            common * math.sqrt(self.size * abs(self.rho)),
        ]
        mean = values[0] + common[0] * (self.size / self.gamma**2)
        return mean, torch.cat(parts).movedim(0, -1) / self.gamma
