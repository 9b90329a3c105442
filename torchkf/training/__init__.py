"""Training on masked sequences with Lightning, which `pip install "torchkf[train]"` brings."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from torchkf.training.checkpoints import CheckpointError

if TYPE_CHECKING:
    from torchkf.training.callbacks import DivergenceError
    from torchkf.training.trainer import Trainer

# Reading a checkpoint should not cost the seconds that importing Lightning takes.
_HOMES = {"DivergenceError": "callbacks", "Trainer": "trainer"}

__all__ = ["CheckpointError", "DivergenceError", "Trainer"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
