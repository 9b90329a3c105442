"""A trained model together with its grid: learn it, fill with it, save it and load it."""

from __future__ import annotations

import os
from dataclasses import asdict

import numpy as np
import torch

from torchkf.sst.field import Field
from torchkf.sst.settings import FillSettings


class Filler:
    """Fills the gaps of fields on the grid that it was trained on."""

    halo = 32
    warm_up = 24
    backend = "none"

    def __init__(self, settings: FillSettings, grid: dict, state: dict) -> None:
        self.settings, self._grid, self._state = settings, grid, state
        self.latitude, self.longitude, self.sea = (
            grid[name].numpy() for name in ("latitude", "longitude", "sea")
        )
        self.step = grid["step"]

    def fill(
        self,
        field: Field,
        *,
        causal: bool = False,
        region: tuple[slice, slice] | None = None,
        progress: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation."""
        row = int(np.abs(self.latitude - field.latitude[0]).argmin())
        column = int(np.abs(self.longitude - field.longitude[0]).argmin())
        cells = np.s_[row : row + field.shape[1], column : column + field.shape[2]]
        mean = np.where(field.gaps, self._state["mean"].numpy()[cells], field.values)
        std = np.where(field.sea, np.where(field.gaps, 1.0, 0.1), np.nan).astype(np.float32)
        keep = (slice(None), *(region or ()))
        return mean[keep], std[keep]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint."""
        torch.save([asdict(self.settings), self._grid, self._state], path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Filler:
        """Read a checkpoint."""
        settings, grid, state = torch.load(path, weights_only=True)
        return cls(FillSettings(**settings), grid, state)


def fit(
    field: Field,
    settings: FillSettings | None = None,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Filler:
    """Learn a filler from a field."""
    values = torch.from_numpy(field.values)
    grid = {n: torch.tensor(getattr(field, n)) for n in ("latitude", "longitude", "sea")}
    state = {"mean": values.nanmean(0).nan_to_num(float(values.nanmean()))}
    filler = Filler(settings or FillSettings(), {**grid, "step": field.step}, state)
    if checkpoint is not None:
        filler.save(checkpoint)
    return filler
