from dataclasses import replace
from datetime import datetime
from pathlib import Path

import cftime
import netCDF4
import numpy as np
import pytest
from support import analyze, load, members_of, observations_from, raw, setting_for, write_csv, write_netcdf, write_yaml

from dacoupler.cf.times import time_path
from dacoupler.clock import Clock, Moment, time_scale
from dacoupler.cycle.standalone import analyze_files
from dacoupler.experiment import load_experiment
from dacoupler.formats.registry import open_file
from dacoupler.observations.table import Status
from dacoupler.progress import Progress

LINE = {"x": ("x", np.arange(5.0))}


@pytest.mark.filterwarnings("ignore:WARNING", "ignore:invalid value")
@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("kind", "attributes"),
    [
        ("f4", {"valid_min": np.float32(0)}),
        ("f8", {"valid_range": [-2.0, 50.0]}),
        ("f4", {"missing_value": np.array([-99, 100], "f4")}),
        ("i2", {"valid_max": np.int16(3), "scale_factor": 0.5, "add_offset": 1.0}),
        ("i2", {"missing_value": 1e20}),
        ("i1", {"valid_min": np.int16(-999)}),
        ("i1", {"_Unsigned": "true", "_FillValue": np.int8(-99)}),
    ],
)
def test_what_is_missing_is_what_the_netcdf_library_masks(kind, attributes, file_format):
    write_netcdf("gaps.nc", {"h": ("x", np.array([-99, -1, 0, 3, 100], kind), attributes)}, file_format)
    with netCDF4.Dataset("gaps.nc") as dataset, open_file(Path("gaps.nc")) as file:
        assert file["h"].decoded() == pytest.approx(dataset["h"][:].astype(float).filled(np.nan), nan_ok=True)


def test_limits_in_real_numbers_beside_packed_integers_are_meant_unpacked():
    attributes = {"scale_factor": -0.01, "add_offset": -0.5, "valid_min": -1.0, "valid_max": 0.0}
    with open_file(write_netcdf("gaps.nc", {"h": ("x", np.array([-60, -50, 50, 60], "i2"), attributes)})) as file:
        assert file["h"].decoded() == pytest.approx([np.nan, 0, -1, np.nan], nan_ok=True)


def analyzed(land, attributes=None, others=None, model=None):
    """The forecast beside a cell that holds `land`, and whether that cell has kept its bits."""
    members = [
        LINE | (others or {}) | {"h": ("x", np.array([k, k, land, k, k], "f4"), attributes or {})} for k in (4, 5, 6)
    ]
    analyze(
        members,
        {"state": ["h"], **(model or {})},
        [{"time": 1, "x": 1.4, "value": 9}],
        scheme="etkf",
        model_error={"h": {"std": 1}},
    )
    return load("out/observations.nc").forecast.item(), (members_of("out", "h")[:, 2] == np.float32(land)).all()


@pytest.mark.parametrize("land", [1e36, -1e34, 1e20, -999, -9999.9, 99999, -99, -888, 32767, -9e15, -1.593211e29])
def test_an_undeclared_fill_value_is_neither_interpolated_nor_changed(land):
    assert analyzed(land) == (5, True)


@pytest.mark.parametrize(
    ("values", "limits", "water"),
    [([1, 2, 999], {}, 3), ([1, 999, 999], {}, 1), ([1, 999, 999], {"min": 0, "max": 2000}, 3)],
)
def test_what_may_be_a_real_value_is_a_fill_only_where_it_recurs_and_no_limits_vouch_for_it(values, limits, water):
    setting = setting_for({"h": ("x", np.array(values, float))}, {"state": {"h": limits}})
    layout, _ = setting.layout.without_undeclared_fills(setting.sample)
    assert layout.fields["h"].active.sum() == water


@pytest.mark.parametrize(
    ("values", "attributes"),
    [
        ([2, 2, 5, 2, 2], {"flag_values": [2, 5], "flag_meanings": "sea land"}),
        ([0, 0, 1, 0, 0], {"standard_name": "land_binary_mask"}),
        ([1, 1, 0, 1, 1], {"standard_name": "land_binary_mask", "option_0": "land", "option_1": "water"}),
    ],
)
def test_a_mask_is_read_by_its_meanings(values, attributes):
    assert analyzed(0, others={"m": ("x", values, attributes)}) == (5, True)


@pytest.mark.parametrize("quantity", ["air_temperature", "canopy_water_amount", "leaf_area_index"])
def test_a_mask_of_the_land_leaves_the_air_and_the_land_alone(quantity):
    mask = {"m": ("x", [0, 0, 1, 0, 0], {"standard_name": "land_binary_mask"})}
    assert analyzed(0, {"standard_name": quantity}, mask) == (pytest.approx(3), False)


def test_a_write_rounds_neither_the_fill_value_nor_the_analysis():
    for k in range(3):
        with netCDF4.Dataset(f"m{k}.nc", "w") as dataset:
            dataset.createDimension("x", 2)
            h = dataset.createVariable("h", "f4", ("x",), least_significant_digit=1, fill_value=-999.9)
            h[:] = np.ma.array([k, 0], mask=[0, 1])
    sources = [{"file": str(write_csv([{"time": 1, "x": 0, "value": 1.02}])), "variable": "h", "error": 1}]
    config = write_yaml({"model": {"state": ["h"]}, "observations": sources, "scheme": "etkf"})
    analyze_files(load_experiment(config, runnable=False), "1", ["m*.nc"], Path("out"))
    assert raw("out/m1.nc", "h").tolist() == [pytest.approx(1.01), np.float32(-999.9)]


def test_a_valid_range_that_cuts_off_real_values_is_warned_of():
    notes, progress = [], Progress()
    progress.note = notes.append
    for k in range(2):
        write_netcdf(f"m{k}.nc", LINE | {"h": ("x", np.arange(5.0) + k, {"valid_max": 1.5})})
    sources = [{"file": str(write_csv([{"time": 1, "x": 0, "value": 1}])), "variable": "h", "error": 1}]
    config = write_yaml({"model": {"state": ["h"]}, "observations": sources, "scheme": "etkf"})
    analyze_files(load_experiment(config, runnable=False), "1", ["m*.nc"], Path("out"), progress=progress)
    assert "from 2 to 4 that lie outside its valid range" in notes[0]


def test_the_proleptic_calendar_holds_before_1582():
    time = ("time", 86400.0 * np.arange(6), {"units": "seconds since 0001-01-01", "calendar": "proleptic_gregorian"})
    members = [LINE | {"time": time, "h": ("time x", np.zeros((6, 5)) + k)} for k in range(3)]
    analyze(members, {"state": ["h"]}, [{"time": "0001-01-05", "x": 0, "value": 5}], time="0001-01-05", scheme="etkf")
    assert raw("out/m000.nc", "h").any(axis=1).tolist() == [False] * 4 + [True, False]


def test_matlabs_days_count_from_the_day_before_year_zero():
    origin, step = time_scale("days since 0000-01-00", "standard")
    assert Clock("standard").show(origin + 737_791 * step) == "2020-01-01 00:00:00"
    assert time_scale("days since 0000-01-01 00:00:00", "gregorian") == (origin + step, step)


@pytest.mark.parametrize(
    ("others", "expected"),
    [
        (
            {
                "time": ("", 0.0, {"standard_name": "forecast_reference_time"}),
                "valid": ("", 1.0, {"standard_name": "time"}),
            },
            "valid",
        ),
        ({"time": ("time", [0.0, 1]), "wind": ("time", [0.0, 1]), "ocean_time": ("rec", [1.0])}, "ocean_time"),
        (
            {
                "time_centered": ("rec", [0.0], {"standard_name": "time"}),
                "time_instant": ("rec", [1.0], {"standard_name": "time"}),
            },
            "time_instant",
        ),
    ],
)
def test_of_several_times_that_of_the_state_is_used(others, expected):
    with open_file(write_netcdf("times.nc", others | {"h": ("rec x", [[1.0, 2]])})) as file:
        assert time_path(file, ["h"]) == expected


def in_calendar(calendar):
    return replace(setting_for({"h": ("", 0.0)}), clock=Clock(calendar))


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "julian", "all_leap"])
def test_summer_time_goes_by_the_real_date_under_any_calendar(calendar):
    write_csv([{"time": time, "value": 1} for time in ("2021-03-27 12:00", "2021-03-28 12:00", "2021-10-30 12:00")])
    found = observations_from(in_calendar(calendar), file="obs.csv", timezone="Europe/Amsterdam").time
    assert found.tolist() == [
        Clock(calendar).time(Moment(each)) for each in ("2021-03-27 11:00", "2021-03-28 10:00", "2021-10-30 10:00")
    ]


def test_a_real_day_that_the_model_lacks_is_set_aside():
    days = [datetime(2020, 2, 28), datetime(2020, 2, 29), datetime(2020, 3, 1)]
    write_csv([{"time": day, "value": day.day} for day in days])
    time = ("time", cftime.date2num(days, "seconds since 1981-01-01"), {"units": "seconds since 1981-01-01"})
    write_netcdf("obs.nc", {"time": time, "h": ("time", [28.0, 29, 1])})
    for file in ("obs.csv", "obs.nc"):
        table = observations_from(in_calendar("noleap"), file=file)
        assert (table.value.tolist(), table.time[1] - table.time[0], table.status[2]) == (
            [28, 1, 29],
            86400,
            Status.MISSING,
        )


@pytest.mark.parametrize(
    ("one", "other", "count"),
    [
        (("A", 2.35, 52.12, 1), ("A", 2.35012, 52.11987, 1), 1),
        (("", -1, 51, 1), ("", 359, 51, 1), 1),
        (("A", 2.35, 52.12, 1), ("A", 2.36, 52.12, 1), 2),
        (("A", 2, 52, 1), ("A", 2, 52, 1.4), 2),
        (("A", 2, 52, 1.1), ("A", 2, 52, 1.12), 1),
        (("A", 2.2, 52.5, 1), ("A", 2.23, 52.46, 1), 2),
        (("", 2.35, 52.12, 1), ("", 2.351, 52.12, 1), 2),
    ],
)
def test_one_reading_counts_once_however_its_position_is_rounded(one, other, count):
    axes = {"depth": ("depth", [0.0, 9]), "lat": ("lat", [50.0, 55]), "lon": ("lon", [-5.0, 5])}
    write_csv(
        [
            {"time": 1, **dict(zip(("station", "lon", "lat", "depth"), row, strict=True)), "value": 7}
            for row in (one, other)
        ]
    )
    table = observations_from(
        setting_for(axes | {"h": ("depth lat lon", np.zeros((2, 2, 2)))}, dated=False), file="obs.csv"
    )
    assert table.having(Status.ASSIMILATED).sum() == count


@pytest.mark.parametrize(
    ("counter", "expected"), [({}, "time_centered"), ({"units": "days since 2000-01-01"}, "time_counter")]
)
def test_the_time_of_a_mean_stands_in_for_a_counter_without_a_unit(counter, expected):
    centred = {"standard_name": "time", "units": "days since 2000-01-01"}
    variables = {"time_counter": ("time_counter", [0.0], counter), "time_centered": ("time_counter", [15.0], centred)}
    with open_file(write_netcdf("mean.nc", variables | {"h": ("time_counter x", [[1.0, 2]])})) as file:
        assert time_path(file, ["h"]) == expected
