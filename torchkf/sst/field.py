"""A gridded temperature field in memory, in the one layout that every model expects."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

DAYS_PER_YEAR = 365.2425
EVERYTHING = slice(None)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Field:
    """Temperatures on a latitude-longitude grid at evenly spaced times.

    Get one from `read_field` or `Field.from_arrays`.

    Attributes:
        values: `(time, latitude, longitude)` float32, in degrees Celsius. Gaps and land are NaN,
            and a step that the source lacks is a wholly NaN map.
        sea: `(latitude, longitude)` bool, the cells to be filled.
        latitude: Degrees north, increasing.
        longitude: Degrees east, increasing. The first lies in [-180, 180), and a region across
            the dateline goes on past 180.
        time: `(time,)` float64, days since 1970-01-01 in the source's calendar.
        step: Days from one step to the next; the mean length of a month for monthly data.
        phase: `(time,)` the fraction of its year that has passed at each step, in [0, 1).

    Example:
        >>> field = Field.from_arrays(np.zeros((10, 4, 6)))
        >>> field.window(time=slice(0, 3), columns=slice(2, 4)).shape
        (3, 4, 2)
    """

    values: np.ndarray
    sea: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    time: np.ndarray
    step: float
    phase: np.ndarray

    def __post_init__(self) -> None:
        steps, rows, columns = self.shape
        expected = {
            "sea": (rows, columns),
            "latitude": (rows,),
            "longitude": (columns,),
            "time": (steps,),
            "phase": (steps,),
        }
        for name, shape in expected.items():
            if getattr(self, name).shape != shape:
                raise ValueError(
                    f"{name} must have shape {shape} to match values of shape {self.shape}, "
                    f"got {getattr(self, name).shape}"
                )

    @classmethod
    def from_arrays(
        cls,
        values: ArrayLike,
        *,
        sea: ArrayLike | None = None,
        latitude: ArrayLike | None = None,
        longitude: ArrayLike | None = None,
        start: float = 0.0,
        step: float = 1.0,
    ) -> Field:
        """Make a field from an array of maps.

        Args:
            values: `(time, latitude, longitude)` in degrees Celsius, NaN or masked in the gaps.
            sea: The cells to be filled. By default, those that are observed at least once.
            latitude: Increasing degrees north. By default, quarter degrees from the equator.
            longitude: Increasing degrees east. By default, quarter degrees from Greenwich.
            start: The first time, in days since 1970-01-01.
            step: Days from one map to the next.
        """
        maps = _as_maps(values)
        steps, rows, columns = maps.shape
        if not step > 0:
            raise ValueError(f"step must be a positive number of days, got {step}")
        time = start + step * np.arange(steps, dtype=np.float64)
        field = cls(
            values=maps,
            sea=np.isfinite(maps).any(0) if sea is None else np.asarray(sea, dtype=bool),
            latitude=_as_axis("latitude", latitude, rows),
            longitude=_as_axis("longitude", longitude, columns),
            time=time,
            step=float(step),
            phase=time / DAYS_PER_YEAR % 1,
        )
        return field.with_values(maps)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of steps, rows (latitudes) and columns (longitudes)."""
        steps, rows, columns = self.values.shape
        return steps, rows, columns

    @property
    def observed(self) -> np.ndarray:
        """`(time, latitude, longitude)` bool, True where there is a value."""
        return ~np.isnan(self.values)

    @property
    def gaps(self) -> np.ndarray:
        """`(time, latitude, longitude)` bool, True where a sea cell has no value."""
        return np.isnan(self.values) & self.sea

    def window(
        self, time: slice = EVERYTHING, rows: slice = EVERYTHING, columns: slice = EVERYTHING
    ) -> Field:
        """Cut out a block by index. It shares its memory with this field."""
        return Field(
            values=self.values[time, rows, columns],
            sea=self.sea[rows, columns],
            latitude=self.latitude[rows],
            longitude=self.longitude[columns],
            time=self.time[time],
            step=self.step * (time.step or 1),
            phase=self.phase[time],
        )

    def with_values(self, values: ArrayLike) -> Field:
        """Put other values on the same grid and times. Land becomes NaN."""
        maps = _as_maps(values)
        if maps.shape != self.shape:
            raise ValueError(f"values must have shape {self.shape}, got {maps.shape}")
        return replace(self, values=np.where(self.sea, maps, np.float32(np.nan)))

    def __repr__(self) -> str:
        steps, rows, columns = self.shape
        return f"Field({steps} steps of {self.step:g} days, {rows} x {columns} cells)"


def _as_maps(values: ArrayLike) -> np.ndarray:
    maps = np.ma.filled(np.ma.asarray(values, dtype=np.float32), np.nan)
    if maps.ndim != 3:
        raise ValueError(f"values must have shape (time, latitude, longitude), got {maps.shape}")
    if np.isinf(maps).any():
        raise ValueError("values must be finite, or NaN in the gaps, got an infinity")
    return maps


def _as_axis(name: str, degrees: ArrayLike | None, size: int) -> np.ndarray:
    axis = 0.25 * np.arange(size) if degrees is None else np.asarray(degrees, dtype=np.float64)
    if axis.ndim != 1 or not (np.diff(axis) > 0).all():
        raise ValueError(f"{name} must be one-dimensional and increasing, got {axis}")
    return axis
