"""Restart files whose records, units and coordinates could be misread."""

from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from support import (
    analyze,
    cli,
    load,
    members_of,
    observations_from,
    raw,
    setting_for,
    write_csv,
    write_netcdf,
    write_yaml,
)

from dacoupler.covariance.streams import Streams
from dacoupler.errors import InputError

X, SHIFTS = np.arange(6.0), (-1.0, 1.0)
GAIN = 2 / 2.01


def analyzed_by_command(files, rows, *, at=1, unlimited=(), **keys):
    for index, variables in enumerate(files):
        write_netcdf(f"in/m{index}.nc", variables, unlimited=unlimited)
    write_csv(rows)
    config = write_yaml(
        {"model": {"state": ["h"]}, "observations": [{"file": "obs.csv", "variable": "h", "error": 0.1}]} | keys
    )
    done = cli("analyze", config, "--time", at, "--members", "in/m*.nc", "--out", "out")
    assert done.returncode == 0, done.stderr
    return done.stderr


def forecast():
    return load("out/observations.nc").forecast.values.tolist()


@pytest.mark.parametrize(("clock", "record"), [({"time": ("", 1.0)}, 2), ({"t": ("rec", [0.0, 1.0, 2.0])}, 1)])
def test_the_record_is_found_beside_a_single_time_and_by_a_time_called_t(clock, record):
    files = [{**clock, "h": ("rec x", 10 * np.arange(3)[:, None] + 0 * X + shift)} for shift in SHIFTS]
    analyzed_by_command(files, [{"time": 1, "x": 2, "value": 0}], unlimited=["rec"])
    assert forecast() == [10 * record]
    assert np.flatnonzero((raw("out/m0.nc", "h") != raw("in/m0.nc", "h")).any(axis=1)).tolist() == [record]


def test_an_unlimited_dimension_of_nodes_is_no_time():
    files = [{"x": ("node", X), "h": ("node layer", np.column_stack([X, X]) + shift)} for shift in SHIFTS]
    said = analyzed_by_command(files, [{"time": 1, "x": 4.5, "layer": 0, "value": 0}], unlimited=["node"])
    assert (forecast(), load("out/analysis.nc").h.shape) == ([4.5], (1, 6, 2))
    assert "is not verified" in said


@pytest.mark.parametrize(("unit", "per_metre"), [("centimeters", 100), ("km", 0.001)])
@pytest.mark.parametrize("name", ["z_t", "depth"])
def test_a_depth_is_in_metres_whatever_the_unit_of_the_layers(name, unit, per_metre):
    metres = np.array([1.0, 5.0, 10.0])
    files = [
        {name: (name, metres * per_metre, {"units": unit, "positive": "down"}), "h": (name, metres + shift)}
        for shift in SHIFTS
    ]
    analyze(
        files,
        {"state": ["h"]},
        [{"time": 1, "depth": 5, "value": 6}],
        scheme={"name": "etkf", "localization": {"vertical": "4m"}},
    )
    assert forecast() == pytest.approx([5])
    assert load("out/analysis.nc").h.values[0] == pytest.approx([1, 5 + GAIN, 10])
    assert load("out/observations.nc").depth.units == "m"


def test_cell_indices_are_not_taken_for_metres():
    files = [
        {"x": ("x", 100 * X, {"units": "m"}), "h": ("x", 0 * X + shift), "u": ("xu", 0 * X + shift)} for shift in SHIFTS
    ]
    keys = {"model": {"state": ["h", "u"]}, "scheme": {"name": "etkf", "localization": {"radius": 250}}}
    assert "h lies on x and u on xu" in analyzed_by_command(files, [{"time": 1, "x": 0, "value": 1}], **keys)
    assert not load("out/analysis.nc").u.values.any()


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("central", [False, True])
@pytest.mark.parametrize(
    ("kind", "attributes", "lowest"),
    [("f4", {"valid_min": np.float32(0)}, 0), ("i1", {"scale_factor": 0.5, "add_offset": 60.0}, -4)],
)
def test_what_the_file_has_no_room_for_is_clipped_in_the_results_too(kind, attributes, lowest, central, file_format):
    def file(value):
        return {"h": ("x", np.full(6, value, kind), attributes)}

    members, rows = [file(1), file(9)], [{"time": 1, "x": 2, "value": -20}]
    analyze(members, {"state": ["h"]}, rows, central=central and file(5), file_format=file_format)
    result = load("out/analysis.nc")
    assert result.h.values[0] == pytest.approx([lowest] * 6)
    assert load("out/m000.nc").h.values == pytest.approx([lowest] * 6)
    assert result.h_clipped_cells == 12


def test_a_member_with_its_cells_in_another_order_is_refused():
    files = [{"x": ("x", x), "h": ("x", x + shift)} for x, shift in ((X, -1), (X[::-1], 1))]
    with pytest.raises(InputError, match=r"m001\.nc has x in another order"):
        analyze(files, {"state": ["h"]}, [{"time": 1, "x": 2, "value": 1}])


def test_state_variables_called_x_and_y_are_no_coordinates():
    files = [{"x": ("i", X + shift), "y": ("i", X - shift)} for shift in SHIFTS]
    analyze(files, {"state": ["x", "y"]}, [{"time": 1, "i": 2, "value": 3}])
    assert members_of("out", "y").mean(axis=0) == pytest.approx(X - GAIN)


def test_a_ring_called_k_is_horizontal():
    files = [{"h": ("k", 0 * X + shift)} for shift in SHIFTS]
    scheme = {"name": "etkf", "localization": {"radius": 2}}
    analyze(files, {"state": ["h"], "periodic": {"k": 6}}, [{"time": 1, "k": 0, "value": 1}], scheme=scheme)
    assert np.flatnonzero(load("out/analysis.nc").h.values[0].round(9)).tolist() == [0, 1, 5]


def test_each_group_has_its_own_coordinates():
    Path("in").mkdir()
    for index, shift in enumerate(SHIFTS):
        with netCDF4.Dataset(f"in/m{index}.nc", "w") as dataset:
            for name, x in (("coarse", 10 * X), ("fine", X)):
                group = dataset.createGroup(name)
                group.createDimension("x", 6)
                group.createVariable("x", "f8", ("x",))[:] = x
                group.createVariable("h", "f8", ("x",))[:] = x + shift
    analyze([], {"state": ["fine/h", "coarse/h"]}, [{"time": 1, "x": 3.5, "value": 1}])
    assert forecast() == [3.5]


def test_a_short_last_window_takes_no_observation_of_the_one_before():
    files, rows = [{"h": ("x", X + shift)} for shift in SHIFTS], [{"time": t, "x": 1, "value": 1} for t in (4, 5)]
    analyzed_by_command(files, rows, at=5, time={"start": 0, "end": 5, "every": 2})
    assert (load("out/observations.nc").status == 0).values.tolist() == [False, True]


def test_a_withheld_reading_that_another_source_assimilates_gets_a_warning():
    sources = [{"file": "obs.csv", "variable": "h", "error": 0.1, "withhold": each} for each in (False, True)]
    files, rows = [{"h": ("x", X + shift)} for shift in SHIFTS], [{"time": 1, "x": 1, "value": 1}]
    assert "1 withheld readings are also assimilated" in analyzed_by_command(files, rows, observations=sources)


def test_the_adapter_can_name_the_dimension_of_the_records():
    files = [{"h": ("output x", np.arange(3.0)[:, None] + 0 * X + shift)} for shift in SHIFTS]
    analyze(files, {"state": ["h"], "time": {"dimension": "output"}}, [{"time": 1, "x": 2, "value": 0}])
    assert forecast() == [2]


def test_an_observation_at_the_ground_corrects_the_lowest_layer_of_the_air():
    heights = ("z", [10.0, 500, 2000, 8000], {"units": "m", "positive": "up"})
    files = [{"z": heights, "ps": ("", shift), "h": ("z", np.full(4, shift))} for shift in SHIFTS]
    scheme = {"name": "denkf", "localization": {"vertical": "400m"}}
    analyze(files, {"state": ["ps", "h"]}, [{"time": 1, "value": 1}], scheme=scheme)
    assert load("out/analysis.nc").h.values[0] == pytest.approx([GAIN, 0, 0, 0])


def test_a_twin_observes_each_layer_of_a_depth_in_kilometres():
    setting = setting_for({"depth": ("depth", [0.005, 0.015], {"units": "km"}), "h": ("depth", [1.0, 2])}, dated=False)
    table = observations_from(replace(setting, twin=Streams((1,))), times=[1])
    assert (table.position["depth"].tolist(), table.status.tolist()) == ([5, 15], [0, 0])
