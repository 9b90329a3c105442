"""Small SST files for the tests, written without the code under test."""

import netCDF4
import numpy as np
import xarray as xr

DAYS = "days since 2020-01-01"
FIRST_DAY = 18262  # since 1970


def clean(steps=6, rows=4, columns=5, *, clouds=0.3, seed=0):
    """An undecoded dataset of a wave under clouds, in hundredths of a degree. Cell 0, 0 is land."""
    rng = np.random.default_rng(seed)
    t, y, x = np.ogrid[:steps, :rows, :columns]
    values = (
        15 + 0.2 * y + np.sin(x / 4 - t / 5) + 0.05 * rng.standard_normal((steps, rows, columns))
    )
    clouded = rng.random(values.shape) < clouds
    clouded[0] = False
    values = np.where(clouded, np.nan, values.round(2)).astype(np.float32)
    values[:, 0, 0] = np.nan
    return xr.Dataset(
        {"sst": (("time", "lat", "lon"), values, {"units": "degree_C"})},
        {
            "time": ("time", np.arange(steps, dtype=float), {"units": DAYS}),
            "lat": ("lat", -40 + 0.25 * np.arange(rows), {"units": "degrees_north"}),
            "lon": ("lon", 150 + 0.25 * np.arange(columns), {"units": "degrees_east"}),
        },
    )


def save(dataset, path, format="NETCDF4"):
    """Write the numbers and attributes exactly as they are."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.setncatts(dataset.attrs)
        for name, size in dataset.sizes.items():
            file.createDimension(name, size)
        for name, variable in dataset.variables.items():
            attributes = dict(variable.attrs)
            fill = attributes.pop("_FillValue", None)
            stored = file.createVariable(name, variable.dtype, variable.dims, fill_value=fill)
            stored.setncatts(attributes)
            stored.set_auto_maskandscale(False)
            stored[...] = variable.values
    return path


def with_sst(dataset, values, **attributes):
    return dataset.assign(
        sst=(dataset.sst.dims, np.asarray(values), dataset.sst.attrs | attributes)
    )


def with_axis(dataset, name, values, **attributes):
    return dataset.assign_coords({name: (name, values, dataset[name].attrs | attributes)})


def packed(dataset, scale=0.01, offset=273.15, **attributes):
    """As GHRSST stores it: kelvin in 16 bits."""
    stored = np.rint((dataset.sst.values.astype(float) + 273.15 - offset) / scale)
    return with_sst(
        dataset,
        np.nan_to_num(stored, nan=-32768).astype(np.int16),
        units="kelvin",
        scale_factor=np.float32(scale),
        add_offset=np.float32(offset),
        _FillValue=np.int16(-32768),
        **attributes,
    )


def land_of(dataset):
    land = np.zeros((dataset.sizes["lat"], dataset.sizes["lon"]), dtype=np.int8)
    land[0, 0] = 1
    return land


def ghrsst(dataset):
    """An L3 file after GDS 2: the gaps hold bad values of low quality, among other variables."""
    gaps = np.isnan(dataset.sst.values)
    levels = np.arange(gaps.size).reshape(gaps.shape)
    quality = np.where(gaps, levels % 4, 4 + levels % 2).astype(np.int8)
    quality[:, 0, 0] = -128
    file = packed(
        with_sst(dataset, np.where(gaps, 3.0, dataset.sst.values)),
        standard_name="sea_surface_skin_temperature",
        valid_min=np.int16(-200),
        valid_max=np.int16(5000),
    ).rename(sst="sea_surface_temperature")
    dims, zeros = dataset.sst.dims, np.zeros(gaps.shape, dtype=np.int8)
    file["quality_level"] = dims, quality, {"_FillValue": np.int8(-128)}
    file["sst_dtime"] = dims, zeros, {"units": "second"}
    file["sses_bias"] = dims, zeros, {"units": "kelvin", "long_name": "SSES bias estimate"}
    file["sses_standard_deviation"] = dims, zeros, {"units": "kelvin"}
    file["dt_analysis"] = dims, zeros, {"units": "kelvin", "long_name": "deviation from SST"}
    file["l2p_flags"] = dims, zeros
    seconds = (dataset.time.values + FIRST_DAY - 4018) * 86400
    return with_axis(
        file, "time", seconds.astype(np.int32), units="seconds since 1981-01-01 00:00:00"
    )
