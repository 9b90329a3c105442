"""What a `--config` file sets: the filling method and its budgets."""

from __future__ import annotations

from dataclasses import dataclass

METHODS = ("kalman", "ouala")


@dataclass(frozen=True, kw_only=True)
class FillSettings:
    """How to learn a filler. The defaults size themselves to the data.

    Attributes:
        method: `"kalman"` for the multi-scale Kalman model, `"ouala"` for the method after
            Ouala et al. (2018).
        seed: Fixes the held-out cells, the batches and the networks' first weights.
        networks: Whether to train networks on top of the linear Kalman model. They are kept
            only where they validate better than it.
        effort: Multiplies the number of training steps.
    """

    method: str = "kalman"
    seed: int = 0
    networks: bool = True
    effort: float = 1.0

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, got {self.method!r}")
        if not self.effort > 0:
            raise ValueError(f"effort must be positive, got {self.effort}")
