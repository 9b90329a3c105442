"""Read temperature fields from NetCDF."""

from __future__ import annotations

import os

import numpy as np
import xarray as xr

from torchkf.sst.field import Field


def read_field(path: str | os.PathLike[str], *, variable: str | None = None) -> Field:
    """Read one file of daily maps in degrees Celsius or kelvin."""
    with xr.open_dataset(path) as dataset:
        name = variable or next(n for n, v in dataset.data_vars.items() if v.ndim == 3)
        data = dataset[name]
        days = (data["time"].values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
        step = float(np.median(np.diff(days)))
        index = np.rint((days - days[0]) / step).astype(int)
        values = np.full((index[-1] + 1, *data.shape[1:]), np.nan, np.float32)
        values[index] = data.values - (273.15 if data.attrs["units"] == "K" else 0)
        return Field.from_arrays(
            values,
            sea=dataset["mask"].values > 0 if "mask" in dataset else None,
            latitude=data[data.dims[1]].values,
            longitude=data[data.dims[2]].values,
            start=days[0],
            step=step,
        )
