"""The conditional distributions of a nonlinear model that a plain Gaussian does not cover."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchkf.core.gaussian import Gaussian
from torchkf.core.parameters import Covariance
from torchkf.nonlinear.functions import Residual, difference


class WrappedGaussian(Gaussian):
    """A Gaussian whose density measures the distance from the mean by a residual function."""

    def __init__(self, mean: Tensor, cov: Covariance, residual: Residual) -> None:
        self.mean, self._cov, self._factor, self._residual = mean, cov, None, residual

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log-density of the components of `value` that are not NaN, `(...)`."""
        gap = difference(self._residual, value, self.mean)
        return Gaussian._unchecked(gap.new_zeros(gap.shape[-1]), self._cov).log_prob(gap)

    def _map(self, function: Callable[[Gaussian], Gaussian]) -> WrappedGaussian:
        plain = function(Gaussian._unchecked(self.mean, self._cov))
        assert plain._cov is not None
        return WrappedGaussian(plain.mean, plain._cov, self._residual)

    def detach(self) -> Gaussian:
        """Cut the gradient's path."""
        return self._map(Gaussian.detach)

    def to(self, *args: object, **kwargs: object) -> Gaussian:
        """Move or cast the distribution, with the arguments of `Tensor.to`."""
        return self._map(lambda plain: plain.to(*args, **kwargs))


class TransformedNoise:
    """The distribution of a function of Gaussian noise. It can be sampled, but has no density."""

    def __init__(self, name: str, function: Callable[[Tensor], Tensor], noise: Gaussian) -> None:
        self._name, self._function, self._noise = name, function, noise

    def rsample(
        self, shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw reparameterised samples, `(*shape, ..., size)`."""
        return self._function(self._noise.rsample(shape, generator=generator))

    def sample(
        self, shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw samples without gradients, `(*shape, ..., size)`."""
        return self.rsample(shape, generator=generator).detach()

    def log_prob(self, value: Tensor) -> Tensor:
        """Raise, since the density of a function of noise is not known."""
        raise ValueError(
            f"{self._name} must have additive noise to have a density, got a function that takes "
            f"noise; or give the density by overriding {self._name}_distribution in a subclass"
        )
