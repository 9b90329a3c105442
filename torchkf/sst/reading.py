"""Read a temperature field from NetCDF files or Zarr stores, whole or a block at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

from torchkf.sst.field import EVERYTHING, Field
from torchkf.sst.netcdf.grid import Grid, Region, describe_grid, same_grid
from torchkf.sst.netcdf.land import NO_MASK, locate_mask, read_mask
from torchkf.sst.netcdf.maps import MapFile, holds_temperatures
from torchkf.sst.netcdf.opening import PathLike, Paths, find_files
from torchkf.sst.netcdf.times import DAY, Clock, regular_steps

MAX_VALUES = 10**12
MAX_VALUES_IN_MEMORY = 2 * 10**9
VALUES_PER_READ = 2**22
ABSENT = -1


def read_field(
    paths: Paths,
    *,
    variable: str | None = None,
    min_quality: int = 4,
    land_mask: PathLike | None = None,
    land_value: float | None = None,
    region: Sequence[float] | None = None,
) -> Field:
    """Read gridded temperatures into memory, in degrees Celsius.

    Args:
        paths: NetCDF files, Zarr stores or folders of them, in any order.
        variable: The temperature's name. Needed only if several variables could be meant.
        min_quality: The lowest GHRSST `quality_level` that is kept; 0 keeps every value.
        land_mask: `FILE`, `FILE:VARIABLE`, a `VARIABLE` of the input, or `"none"`. By default
            the input's own mask. Without a mask, cells that are never observed are land.
        land_value: The mask's value on land. Needed only if the files leave that open.
        region: West, east, south and north edges of the part to read, in degrees.

    Returns:
        The field on an evenly spaced time axis, with empty maps for the absent steps.

    Raises:
        ValueError: The files are ambiguous, unsupported, damaged or too large.
    """
    options = ReadOptions(variable, min_quality, land_mask, land_value, region)
    return FieldFiles.open(paths, options, limit=MAX_VALUES_IN_MEMORY).window()


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read_field`."""

    variable: str | None = None
    min_quality: int = 4
    land_mask: PathLike | None = None
    land_value: float | None = None
    region: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.min_quality not in range(6):
            raise ValueError(f"min_quality must be from 0 to 5, got {self.min_quality!r}")
        if self.region is not None and not (
            len(self.region) == 4
            and np.isfinite(self.region).all()
            and self.region[2] <= self.region[3]
        ):
            raise ValueError(f"region must be west, east, south, north, got {self.region}")

    @property
    def edges(self) -> Region | None:
        if self.region is None:
            return None
        west, east, south, north = self.region
        return west, east, south, north

    @property
    def mask_file(self) -> Path | None:
        """The mask's file, if it is not one of the inputs."""
        if self.land_mask in (None, NO_MASK):
            return None
        path, _ = locate_mask(self.land_mask, Path())
        return None if path == Path() else path


@dataclass(frozen=True, eq=False)
class Maps:
    """Where each step of a field is stored. It is small, so it can be sent to workers.

    Attributes:
        files: Earliest first.
        file_index: `(time,)` the file of each step, or `ABSENT`.
        position: `(time,)` the place of each step within its file.
    """

    files: Sequence[MapFile]
    file_index: np.ndarray
    position: np.ndarray

    def during(self, time: slice) -> Maps:
        """These steps alone, with only the files that they need."""
        index = self.file_index[time]
        needed = np.union1d(index[index != ABSENT], [0])
        renumbered = np.where(index == ABSENT, ABSENT, np.searchsorted(needed, index))
        return Maps([self.files[number] for number in needed], renumbered, self.position[time])

    def read(self, rows: slice = EVERYTHING, columns: slice = EVERYTHING) -> np.ndarray:
        """`(time, rows, columns)` float32 Celsius."""
        grid = self.files[0].grid
        shape = len(self.position), len(grid.latitude[rows]), len(grid.longitude[columns])
        values = np.full(shape, np.nan, dtype=np.float32)
        for steps, block in self.blocks(rows, columns):
            values[steps] = block
        return values

    def blocks(self, rows: slice, columns: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Steps and their maps, a few at a time, since decoding takes several copies."""
        for number, file in enumerate(self.files):
            steps = np.flatnonzero(self.file_index == number)
            cells = len(file.grid.latitude[rows]) * len(file.grid.longitude[columns])
            count = max(1, VALUES_PER_READ // cells)
            for start in range(0, len(steps), count):
                some = steps[start : start + count]
                yield some, file.read(self.position[some], rows, columns)


@dataclass(frozen=True, eq=False)
class FieldFiles:
    """A field that stays on disk. `window` reads a block of it as a `Field`.

    Attributes:
        maps: Where each step is stored.
        step: Days from one step to the next.
        sea: `(rows, columns)` bool.
        has_mask: Whether `sea` comes from a mask, rather than from what is observed.
        counts: `(time,)` the number of values at each step.
    """

    maps: Maps
    step: float
    sea: np.ndarray
    has_mask: bool
    counts: np.ndarray

    @classmethod
    def open(
        cls,
        paths: Paths,
        options: ReadOptions,
        *,
        step: float | None = None,
        limit: int = MAX_VALUES,
        progress: bool = False,
    ) -> FieldFiles:
        """Check the files and pass once over their values, so that no fault is found late.

        Args:
            paths: As for `read_field`.
            options: How to read them.
            step: The step of a trained model. It is taken if the times suit it.
            limit: The most values that are accepted.
            progress: Show a bar if this takes long.
        """
        files = _inspect(paths, options, progress)
        maps, step = _in_time_order(files, step)
        first = maps.files[0]
        shape = len(maps.position), len(first.grid.latitude), len(first.grid.longitude)
        if math.prod(shape) > limit:
            raise ValueError(
                f"a field of {' x '.join(f'{size:,}' for size in shape)} values is beyond the "
                f"limit of {limit:,}; take fewer files, or a part with --region"
            )
        mask = read_mask(
            options.land_mask, options.land_value, first.path, first.grid, options.edges
        )
        seen, counts = np.zeros(shape[1:], dtype=bool), np.zeros(shape[0], dtype=np.int64)
        with tqdm(desc="Reading", total=shape[0], unit="map", disable=not progress, delay=2) as bar:
            for steps, block in maps.blocks(EVERYTHING, EVERYTHING):
                observed = ~np.isnan(block)
                seen |= observed.any(0)
                counts[steps] = observed.sum((1, 2))
                bar.update(len(steps))
        sea = seen if mask is None or not seen.any() else mask.sea(seen)
        if mask is not None and seen.any() and not (sea & seen).any():
            raise ValueError(f"by {mask.label}, every value is on land; check --land-value")
        return cls(maps, step, sea, mask is not None and bool(seen.any()), counts)

    @property
    def first(self) -> MapFile:
        """The earliest file, whose name, units and layout the output takes."""
        return self.maps.files[0]

    @property
    def latitude(self) -> np.ndarray:
        return self.first.grid.latitude

    @property
    def longitude(self) -> np.ndarray:
        return self.first.grid.longitude

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.counts), len(self.latitude), len(self.longitude)

    @property
    def present(self) -> np.ndarray:
        """`(time,)` bool, False at the steps that no file holds."""
        return self.maps.file_index != ABSENT

    @cached_property
    def time_numbers(self) -> np.ndarray:
        """`(time,)` as the earliest file counts time, interpolated at the absent steps."""
        clock, steps = self.first.times.clock, np.flatnonzero(self.present)
        numbers = [clock.convert(file.times.numbers, file.times.clock) for file in self.maps.files]
        known = [numbers[self.maps.file_index[step]][self.maps.position[step]] for step in steps]
        return np.interp(np.arange(self.shape[0]), steps, known)

    def date(self, step: int) -> str:
        clock = self.first.times.clock
        return clock.label(clock.seconds(self.time_numbers)[step])

    def window(
        self, time: slice = EVERYTHING, rows: slice = EVERYTHING, columns: slice = EVERYTHING
    ) -> Field:
        """Read a block, by index."""
        values = self.maps.during(time).read(rows, columns)
        values[:, ~self.sea[rows, columns]] = np.nan
        return replace(self.blank().window(time, rows, columns), values=values)

    def blank(self) -> Field:
        """The field with nothing observed, which takes no memory."""
        clock = self.first.times.clock
        days = clock.seconds(self.time_numbers) / DAY
        return Field(
            values=np.broadcast_to(np.float32(np.nan), self.shape),
            sea=self.sea,
            latitude=self.latitude,
            longitude=self.longitude,
            time=days,
            step=self.step,
            phase=days / clock.year_days % 1,
        )


def _inspect(paths: Paths, options: ReadOptions, progress: bool) -> list[MapFile]:
    found = find_files(paths)
    mask_file = options.mask_file
    if mask_file and not holds_temperatures(mask_file):  # it may lie in a folder of inputs
        found = [path for path in found if not path.samefile(mask_file)] or found
    files: list[MapFile] = []
    for path in tqdm(found, desc="Opening", unit="file", disable=not progress, delay=2):
        file = MapFile.inspect(path, options.variable, options.min_quality, options.edges)
        if files:
            _check_alike(files[0], file)
            if _same_layout(files[-1].grid, file.grid):  # one copy serves thousands of files
                file = replace(file, grid=files[-1].grid)
        files.append(file)
    if not any(len(file.times.numbers) for file in files):
        raise ValueError(f"{found[0]} has no time steps; check that it was written to the end")
    return [file for file in files if len(file.times.numbers)]


def _check_alike(first: MapFile, file: MapFile) -> None:
    if not same_grid(first.grid, file.grid):
        raise ValueError(
            f"the grid of {file.path} ({describe_grid(file.grid)}) differs from that of "
            f"{first.path} ({describe_grid(first.grid)}); regrid them, or fill them separately"
        )
    if file.times.clock.year_days != first.times.clock.year_days:
        raise ValueError(
            f"the calendar of {file.path} ({file.times.clock.calendar}) differs from that of "
            f"{first.path} ({first.times.clock.calendar}); fill them separately"
        )


def _same_layout(first: Grid, second: Grid) -> bool:
    return all(
        (ours.name, ours.dimension) == (theirs.name, theirs.dimension)
        and np.array_equal(ours.kept, theirs.kept)
        and np.array_equal(ours.position, theirs.position)
        and np.array_equal(ours.degrees, theirs.degrees)
        for ours, theirs in ((first.rows, second.rows), (first.columns, second.columns))
    )


def _in_time_order(files: list[MapFile], expected_step: float | None) -> tuple[Maps, float]:
    files = sorted(files, key=lambda file: file.times.seconds.min())
    clock: Clock = files[0].times.clock
    seconds = np.concatenate([file.times.seconds for file in files])
    sizes = [len(file.times.numbers) for file in files]
    order = np.argsort(seconds, kind="stable")
    owner = np.repeat(np.arange(len(files)), sizes)[order]
    place = np.concatenate([np.arange(size) for size in sizes])[order]
    seconds = seconds[order]
    if len(repeats := np.flatnonzero(np.diff(seconds) < 1)):
        at = repeats[0]
        where = " and ".join(dict.fromkeys(str(files[index].path) for index in owner[at : at + 2]))
        raise ValueError(
            f"duplicate time: {clock.label(seconds[at])} comes twice, in {where}; keep one map "
            "for each time"
        )
    steps, step = regular_steps(seconds, clock, expected_step)
    file_index, position = np.full((2, steps[-1] + 1), ABSENT)
    file_index[steps], position[steps] = owner, place
    return Maps(files, file_index, position), step
