"""Training on masked sequences with Lightning, which the `train` extra installs."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from torchkf.training.checkpoints import CheckpointError

if TYPE_CHECKING:
    from torchkf.training.callbacks import DivergenceError
    from torchkf.training.data import SequenceData, SequenceFile, SimulatedData
    from torchkf.training.module import SequenceModule
    from torchkf.training.trainer import Trainer

# Reading a checkpoint should not cost the seconds that importing Lightning takes.
_HOMES = {
    "DivergenceError": "callbacks",
    "SequenceData": "data",
    "SequenceFile": "data",
    "SequenceModule": "module",
    "SimulatedData": "data",
    "Trainer": "trainer",
}

__all__ = [
    "CheckpointError",
    "DivergenceError",
    "SequenceData",
    "SequenceFile",
    "SequenceModule",
    "SimulatedData",
    "Trainer",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
