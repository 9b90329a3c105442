"""Files as producers write them give the same field as a clean one."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.sst.samples import FIRST_DAY, clean, ghrsst, land_of, packed, save, with_axis, with_sst
from torchkf.sst import read_field

CLEAN = clean()
SST = CLEAN.sst.values
GAPS = np.isnan(SST)


def assert_clean(field):
    assert_allclose(field.values, SST, atol=3e-5)
    assert_allclose(field.latitude, CLEAN.lat)
    assert_allclose(field.longitude, CLEAN.lon)
    assert_allclose(field.time, FIRST_DAY + np.arange(6))
    assert_array_equal(field.sea, land_of(CLEAN) == 0)
    assert field.step == 1


def marked(marker, **attributes):
    return with_sst(CLEAN, np.where(GAPS, np.float32(marker), SST), **attributes)


def packed_with_outliers(**attributes):
    return packed(with_sst(CLEAN, np.where(GAPS, 60, SST)), **attributes)


def unsigned_shorts():
    stored = np.where(GAPS, 65535, np.rint(np.nan_to_num(SST) * 2500)).astype(np.uint16)
    attributes = {"_Unsigned": "true", "_FillValue": np.int16(-1), "scale_factor": 0.0004}
    return with_sst(CLEAN, stored.view(np.int16), **attributes)


def without_attributes(dataset):
    bare = dataset.drop_attrs()
    return with_axis(bare, "time", bare.time.values, **dataset.time.attrs)


VARIANTS = {
    "clean": CLEAN,
    **{
        units: with_sst(CLEAN, SST + 273.15, units=units)
        for units in ("K", "kelvin", "Kelvin", "degK", "degrees_K", "degrees Kelvin", "°K", "")
    },
    **{
        units: with_sst(CLEAN, SST, units=units)
        for units in ("C", "degC", "Celsius", "degree Celsius", "degrees C", "°C", "℃", "deg_C ")
    },
    "fahrenheit": with_sst(CLEAN, SST * 1.8 + 32, units="degF"),
    "kelvin whose name mentions a bias": with_sst(
        CLEAN, SST + 273.15, units="K", long_name="SST, SSES bias not applied"
    ),
    "packed": packed(CLEAN),
    "unsigned": unsigned_shorts(),
    "_FillValue": marked(-999, _FillValue=np.float32(-999)),
    "missing_value of another type": marked(1e20, missing_value=1e20),
    "missing_value as text": marked(-9.99, missing_value="-9.99f"),
    "two missing_values": marked(-2, missing_value=np.float32([-1, -2])),
    "both markers": marked(-1, _FillValue=np.float32(-999), missing_value=np.float32(-1)),
    "never written": marked(9.969209968386869e36),
    "infinite": marked(np.inf),
    "valid_range": marked(50, valid_range=np.float32([-2, 40])),
    "valid_min": marked(-5, valid_min=np.float32(-2)),
    "packed valid_range": packed_with_outliers(valid_range=np.int16([-300, 4500])),
    "valid_max in kelvin": packed_with_outliers(valid_max=np.float32(318.15)),
    "north first": CLEAN.isel(lat=slice(None, None, -1)),
    "east first": CLEAN.isel(lon=slice(None, None, -1)),
    "times shuffled": CLEAN.isel(time=[3, 0, 5, 1, 2, 4]),
    "a turn further west": with_axis(CLEAN, "lon", CLEAN.lon.values - 360),
    "time last": CLEAN.transpose("lon", "lat", "time"),
    "time between": CLEAN.transpose("lat", "time", "lon"),
    "capitals": without_attributes(CLEAN).rename(time="TIME", lat="Latitude", lon="LON", sst="SST"),
    "x and y": without_attributes(CLEAN).rename(time="t", lat="y", lon="x"),
    "named by units alone": CLEAN.rename(time="a", lat="b", lon="c", sst="d"),
    "coordinates beside their axes": CLEAN.rename_dims(time="n", lat="j", lon="i"),
    "depth": CLEAN.expand_dims(zlev=[0.0], axis=1),
    "hours": with_axis(
        CLEAN, "time", 24.0 * np.arange(1, 7), units="Hours since 2019-12-31T00:00Z"
    ),
    "time zone": with_axis(
        CLEAN, "time", 10 + 24.0 * np.arange(6), units="hours since 2019-12-31 23:00:00 +09:00"
    ),
    "beside an anomaly and an error": CLEAN.assign(anom=CLEAN.sst, err=CLEAN.sst),
    "beside air temperature": CLEAN.assign(t2m=CLEAN.sst),
    "GHRSST": ghrsst(CLEAN),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_like_the_clean_file(name, tmp_path):
    assert_clean(read_field(save(VARIANTS[name], tmp_path / "sst.nc")))


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
def test_netcdf3_under_a_name_with_spaces_and_accents(format, tmp_path):
    assert_clean(read_field(save(packed(CLEAN), tmp_path / "mer d'été" / "süd [1].nc", format)))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("dataset", [packed(CLEAN), marked(-999, _FillValue=np.float32(-999))])
def test_zarr(version, dataset, tmp_path):
    xr.decode_cf(dataset).to_zarr(tmp_path / "sst.zarr", zarr_format=version)
    assert_clean(read_field(tmp_path / "sst.zarr"))
    assert_clean(read_field(tmp_path))


def test_daily_files_that_each_pack_count_and_lie_in_their_own_way(tmp_path):
    paths = []
    for day in range(6):
        file = packed(CLEAN.isel(time=[day]), scale=0.01 / (1 + day % 2), offset=273.15 + day)
        file = with_axis(file, "time", [0.0], units=f"days since 2020-01-0{day + 1}")
        file = file.isel(lat=slice(None, None, -1)) if day == 2 else file
        file = file.isel(time=0) if day == 3 else file
        paths.append(save(file, tmp_path / f"{day % 2}" / f"{9 - day}.nc"))
    (tmp_path / "README.txt").write_text("not data")
    for given in paths[::-1], tmp_path, str(tmp_path / "*" / "*.nc"):
        assert_clean(read_field(given))


def test_maps_dated_only_by_their_coverage(tmp_path):
    for day in range(6):
        file = CLEAN.isel(time=day, drop=True)
        save(
            file.assign_attrs(time_coverage_start=f"2020010{day + 1}T000000Z"),
            tmp_path / f"{day}.nc",
        )
    assert_clean(read_field(tmp_path))


@pytest.mark.parametrize("kept", [[0, 1, 2, 5], [0, 2, 5], [0, 1, 5]])
def test_absent_days_are_gaps(kept, tmp_path):
    field = read_field(save(CLEAN.isel(time=kept), tmp_path / "sst.nc"))
    assert_array_equal(field.time, FIRST_DAY + np.arange(6))
    assert_array_equal(field.values[kept], SST[kept])
    assert np.isnan(np.delete(field.values, kept, axis=0)).all()


def test_daily_passes_at_varying_hours(tmp_path):
    times = np.array([0.4, 1.52, 2.45, 4.38, 5.5, 6.41])
    field = read_field(save(with_axis(CLEAN, "time", times), tmp_path / "sst.nc"))
    assert field.step == 1
    assert field.observed.any((1, 2)).tolist() == [True, True, True, False, True, True, True]


@pytest.mark.parametrize(
    ("calendar", "days", "march", "year"),
    [
        ("gregorian", [0, 31, 91, 121, 152, 182], 60, 365.2425),
        ("noleap", [0, 31, 90, 120, 151, 181], 59, 365),
        ("360_day", [0, 30, 90, 120, 150, 180], 60, 360),
        ("366_day", [0, 31, 91, 121, 152, 182], 60, 366),
    ],
)
def test_months_in_each_calendar_with_march_absent(calendar, days, march, year, tmp_path):
    field = read_field(save(with_axis(CLEAN, "time", days, calendar=calendar), tmp_path / "m.nc"))
    assert field.step == pytest.approx(year / 12)
    assert_allclose(field.time - field.time[0], np.insert(days, 2, march))
    assert_allclose(field.phase[6], 0.5, atol=0.01)
    assert not field.observed[2].any()


def test_no_leap_day_is_missed_in_a_calendar_without_one(tmp_path):
    file = with_axis(CLEAN, "time", np.arange(6), units="days since 2020-02-26", calendar="365_day")
    assert read_field(save(file, tmp_path / "sst.nc")).shape[0] == 6


@pytest.mark.parametrize(
    ("stored", "order", "expected"),
    [
        ([178, 179, 180, 181, 182], range(5), 178),
        ([178, 179, -180, -179, -178], range(5), 178),
        ([178, 179, -180, -179, -178], [2, 3, 4, 0, 1], 178),
        ([358, 359, 0, 1, 2], [2, 3, 4, 0, 1], -2),
        ([300, 301, 302, 303, 304], range(5), -60),
    ],
)
def test_longitudes_run_eastwards_across_either_seam(stored, order, expected, tmp_path):
    file = with_axis(CLEAN, "lon", np.float32(stored)).isel(lon=list(order))
    field = read_field(save(file, tmp_path / "sst.nc"))
    assert_array_equal(field.longitude, expected + np.arange(5))
    assert_array_equal(field.values, SST)


def test_a_region_across_the_seam_of_a_globe_that_repeats_a_column(tmp_path):
    globe = with_axis(clean(columns=13), "lon", 30.0 * np.arange(13))
    path = save(globe, tmp_path / "sst.nc")
    assert_array_equal(read_field(path).longitude, np.arange(-180, 180, 30))
    field = read_field(path, region=(-60, 30, -39.8, -39.4))
    assert_array_equal(field.values, globe.sst.values[:, 1:3, [10, 11, 0, 1]])


def test_the_quality_threshold(tmp_path):
    file = ghrsst(CLEAN)
    path = save(file, tmp_path / "sst.nc")
    for level in 2, 5:
        assert_array_equal(
            read_field(path, min_quality=level).observed, file.quality_level >= level
        )
    assert read_field(path, min_quality=0).observed.all()


def test_an_anomaly_in_kelvin_is_not_shifted(tmp_path):
    path = save(CLEAN.assign(anom=CLEAN.sst.assign_attrs(units="K")), tmp_path / "sst.nc")
    assert_clean(read_field(path, variable="ANOM"))


LAND = land_of(CLEAN)
MASKS = {
    "1 is land": ("mask", LAND, {}),
    "1 is sea": ("mask", 1 - LAND, {}),
    "NaN is land": ("lsmask", np.where(LAND, np.nan, 1), {}),
    "fraction": ("lsm", np.where(LAND, 0.9, 0.1), {}),
    "standard name": ("m", 100.0 * LAND, {"standard_name": "land_area_fraction", "units": "%"}),
    "GHRSST L4": (
        "mask",
        np.where(LAND, 2, [1, 9, 1, 5, 1]).astype(np.int8),
        {"flag_masks": np.int8([1, 2, 4, 8]), "flag_meanings": "water land optional_lake sea_ice"},
    ),
}


@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize("kind", MASKS)
def test_a_mask_keeps_a_sea_cell_that_is_never_seen(kind, separate, tmp_path):
    name, values, attributes = MASKS[kind]
    file = CLEAN.copy(deep=True).assign({name: (("lat", "lon"), values, attributes)})
    file.sst[:, 2, 2] = np.nan
    mask = None
    if separate:  # in the inputs' folder, and upside down
        mask = save(file[[name]].isel(lat=slice(None, None, -1)), tmp_path / "land.nc")
        file = file[["sst"]]
    save(file, tmp_path / "sst.nc")
    assert_array_equal(read_field(tmp_path, land_mask=mask).sea, LAND == 0)
    assert not read_field(tmp_path / "sst.nc", land_mask="none").sea[2, 2]


def test_a_wider_mask_removes_values_on_land(tmp_path):
    wider = clean(rows=6, columns=9)
    mask = save(wider.assign(m=(("lat", "lon"), 7 * land_of(wider)))[["m"]], tmp_path / "m.nc")
    path = save(with_sst(CLEAN, np.where(LAND, 0, SST)), tmp_path / "sst.nc")
    with pytest.raises(ValueError, match="does not say which of its values is land"):
        read_field(path, land_mask=mask)
    assert_clean(read_field(path, land_mask=f"{mask}:m", land_value=7))
