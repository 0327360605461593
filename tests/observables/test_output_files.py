"""What an output's own file says of its times, places, depths and gaps."""

from pathlib import Path

import numpy as np
import pytest
from support import setting_for, write_netcdf

from dacoupler.formats import BadFileError
from dacoupler.observations.outputs import OutputSpec, output_field
from dacoupler.observations.outputs.sampling import Wanted
from dacoupler.observations.table import Observations

X = np.arange(4.0)
LINE = {"x": ("x", X), "h": ("x", X)}
DOWN = {"units": "m", "positive": "down"}
COLUMN = {"z": ("z", [1.0, 3, 5], DOWN), "h": ("z", np.zeros(3))}
TIMES = {"time": ("time", [12.0, 16])}


def simulated(model, written, times, position, keys=None, station="", has_other_stations=False):
    """In the window from 10 to 16."""
    setting, path = setting_for(model, dated=False), Path("out")
    path.write_text(written) if isinstance(written, str) else write_netcdf(path, written)
    field = output_field("q", OutputSpec(file="out", **(keys or {})), setting.layout)
    position = {axis: np.array(each, float) for axis, each in position.items()}
    readings = Observations.of(np.array(times, float), position, station=station)
    wanted = Wanted(field, readings, setting.layout, setting.clock, (10, 16), has_other_stations)
    return wanted.values(path, setting.sample).tolist()


@pytest.mark.parametrize("dim", ["Time", "rec", "time", "n"])
def test_a_fields_records_without_times_go_by_step(dim):
    written = {"q": (f"{dim} x", np.outer([1, 2, 4], 1 + X))}
    assert simulated(LINE, written, [12, 15], {"x": [1, 1]}, {"step": 2}) == [2, 6]
    with pytest.raises(BadFileError, match="give the output a `step`"):
        simulated(LINE, written, [12], {"x": [1]})


@pytest.mark.parametrize(("first", "expected"), [(None, 2), ("start", 2), ("step", 1)])
def test_first_says_where_the_records_begin(first, expected):
    assert simulated(LINE, "1\n2\n4\n8\n", [12], {}, {"step": 2, "first": first}) == [expected]


def test_more_records_than_steps_are_refused():
    with pytest.raises(BadFileError, match="5 records, and the window has only 3"):
        simulated(LINE, "1\n2\n4\n8\n9\n", [12], {}, {"step": 2})


def test_a_field_goes_by_its_own_coordinates():
    written = TIMES | {"x": ("x", X[::-1]), "q": ("time x", np.tile(10 + X[::-1], (2, 1)))}
    assert simulated(LINE, written, [16], {"x": [0.5]}) == [10.5]


@pytest.mark.parametrize("name", ["z", "depth"])
def test_a_field_goes_by_its_own_depths_in_each_record(name):
    depths = np.array([[1.0, 2, 3], [2, 4, 6]])
    model = {"z": ("k", [1.0, 3, 5], DOWN), "h": ("k", np.zeros(3), {"coordinates": "z"})}
    written = TIMES | {name: ("time k", depths, DOWN), "q": ("time k", 10 * depths, {"coordinates": name})}
    assert simulated(model, written, [12, 16], {"depth": [2.5, 2.5]}) == pytest.approx([25, 25])


@pytest.mark.parametrize("gap", [np.nan, -9999])
def test_a_gap_in_a_field_fails_the_member_unless_it_is_declared(gap):
    values = np.tile([5.0, gap, 7, 8], (2, 1))
    with pytest.raises(BadFileError, match="has gaps in q"):
        simulated(LINE, TIMES | {"q": ("time x", values)}, [16], {"x": [0.3]})
    assert simulated(LINE, TIMES | {"q": ("time x", values)}, [16], {"x": [0.3]}, {"missing": -9999}) == [5]
    assert simulated(LINE, TIMES | {"q": ("time x", values, {"_FillValue": gap})}, [16], {"x": [0.3]}) == [5]


def test_a_zone_that_a_field_would_not_heed_is_refused():
    with pytest.raises(BadFileError, match="`timezone` does not apply"):
        simulated(LINE, TIMES | {"q": ("time x", np.ones((2, 4)))}, [16], {"x": [1]}, {"timezone": "+01:00"})


@pytest.mark.parametrize("sign", [1, -1])
def test_a_profile_serves_only_the_depths_that_it_reaches(sign):
    written = "time,depth,value\n" + "".join(f"16,{sign * depth},{20 - depth}\n" for depth in (1, 3, 5))
    found = simulated(COLUMN, written, [16] * 4, {"depth": [0, 2, 6, 12]})
    np.testing.assert_array_equal(found, [19, 18, 15, np.nan])


def test_a_named_series_does_not_serve_a_station_that_reports_alone():
    written, keys = "time,value\n16,3\n", {"station": "Dam"}
    assert simulated(LINE, written, [16], {}, keys, "gauge 7") == [3]
    with pytest.raises(BadFileError, match="'Tributary' is not among its stations"):
        simulated(LINE, written, [16], {}, keys, "Tributary", has_other_stations=True)


def test_a_direction_that_only_its_file_knows_of_asks_for_a_period():
    written = TIMES | {"q": ("time", [358.0, 2], {"units": "degree", "standard_name": "wind_from_direction"})}
    with pytest.raises(BadFileError, match="period: 360"):
        simulated(LINE, written, [14], {})
    assert simulated(LINE, written, [14], {}, {"period": 360}) == [360]


def test_own_coordinates_count_in_any_order_of_the_dimensions():
    y = np.arange(3.0)
    model = {"x": ("x", X), "y": ("y", y), "h": ("x y", np.zeros((4, 3)))}
    written = {"x": ("x", X), "y": ("y", y[::-1]), "q": ("y x", 10 * y[::-1, None] + X)}
    assert simulated(model, written, [16], {"x": [1], "y": [0.5]}) == [6]


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_own_coordinates_count_in_their_own_unit(order):
    model = {"x": ("x", X, {"units": "km"}), "h": ("x", X)}
    written = {"x": ("x", 1000 * X[order], {"units": "m"}), "q": ("x", 10 + X[order])}
    assert simulated(model, written, [16], {"x": [2.5]}) == pytest.approx([12.5])


@pytest.mark.parametrize(("factor", "about"), [(100, DOWN | {"units": "cm"}), (-1, DOWN | {"positive": "up"})])
def test_own_depths_count_in_their_own_unit_and_direction(factor, about):
    written = {"z": ("z", factor * np.array([1.0, 3, 5]), about), "q": ("z", [10.0, 30, 50])}
    assert simulated(COLUMN, written, [16], {"depth": [2.5]}) == pytest.approx([25])


def test_a_field_without_coordinates_lies_like_the_variable_of_its_name():
    model = {"xh": ("i", X), "xq": ("i", X + 0.5), "h": ("i", X), "q": ("i", X)}
    setting = setting_for(model, {"state": {name: {"coordinates": {"x": f"x{name}"}} for name in "hq"}}, dated=False)
    field = output_field("out", OutputSpec(file="out.nc", value="q"), setting.layout)
    wanted = Wanted(
        field, Observations.of(np.array([16.0]), {"x": np.array([2.5])}), setting.layout, setting.clock, (10, 16)
    )
    assert wanted.values(write_netcdf("out.nc", {"q": ("i", X)}), setting.sample).tolist() == [2]


@pytest.mark.parametrize(("header", "expected"), [("time,1,2,3", 20), ("time,a,b,c", 10)])
def test_a_number_is_a_heading_before_it_is_a_place(header, expected):
    assert simulated(LINE, f"{header}\n16,10,20,30\n", [16], {}, {"stations": {"Weir": "2"}}, "Weir") == [expected]


def test_a_cell_that_is_dry_in_one_record_counts_in_the_others():
    values = np.array([[-1, -1, 7, 8], [5.0, 6, 7, 8]])
    found = simulated(LINE, TIMES | {"q": ("time x", values, {"_FillValue": -1})}, [14, 16], {"x": [0.5, 0.5]})
    np.testing.assert_array_equal(found, [np.nan, 5.5])


def test_what_is_left_of_a_profile_serves_no_other_depth():
    written = "time,depth,value\n12,0,20\n14,0,20\n14,8,10\n16,0,20\n16,8,12\n"
    np.testing.assert_array_equal(simulated(COLUMN, written, [12, 15], {"depth": [8, 8]}), [np.nan, 11])


def test_a_hole_in_a_stations_array_fails_the_member_unless_it_is_declared():
    times, values = {"time": ("time", [12.0, 14, 16])}, [1.0, np.nan, 5]
    with pytest.raises(BadFileError, match="has gaps in q"):
        simulated(LINE, times | {"q": ("time", values)}, [14], {})
    assert simulated(LINE, times | {"q": ("time", values, {"_FillValue": np.nan})}, [14], {}) == [3]


def on_plane(model_keys, model, written, position):
    setting = setting_for(model, model_keys, dated=False)
    field = output_field("q", OutputSpec(file="out.nc"), setting.layout)
    position = {axis: np.array(each, float) for axis, each in position.items()}
    readings = Observations.of(np.full(len(position["x"]), 16.0), position)
    wanted = Wanted(field, readings, setting.layout, setting.clock, (10, 16))
    return wanted.values(write_netcdf("out.nc", written), setting.sample)


def test_a_field_on_its_own_coordinates_keeps_the_states_land():
    model = {"x": ("x", X), "h": ("x", [1.0, 1, 1, 0])}
    written = {"x": ("x", X[::-1]), "q": ("x", [0.0, 7, 6, 5])}
    found = on_plane({"state": {"h": {"mask": {"variable": "h", "land": 0}}}}, model, written, {"x": [2.4, 3]})
    np.testing.assert_array_equal(found, [7, np.nan])


def test_a_field_with_its_layers_the_other_way_up_keeps_the_states_bed():
    model = {"x": ("x", X), "z": ("z", [1.0, 5, 9], DOWN), "h": ("z x", np.outer([1, 1, 0.0], np.ones(4)))}
    written = {"z": ("z", [9.0, 5, 1], DOWN), "q": ("z x", np.outer([0, 20, 30.0], np.ones(4)))}
    keys = {"state": {"h": {"mask": {"variable": "h", "land": 0}}}}
    assert on_plane(keys, model, written, {"x": [1, 1], "depth": [1, 6]}).tolist() == [30, 20]


def test_a_field_may_lack_the_ghost_cells():
    model = {"x": ("x", np.arange(-1.0, 5)), "y": ("y", X), "h": ("y x", np.ones((4, 6)))}
    written = {"x": ("x", X), "y": ("y", X), "q": ("y x", 10 * X[:, None] + X)}
    assert on_plane({"halo": {"x": 1}}, model, written, {"x": [0.5], "y": [2]}).tolist() == [20.5]


def test_numbers_that_touch_are_parted_at_the_minus_sign():
    written = "time a b c\n12 1.0-12.0 3.0\n16 1.0-14.0 3.0\n"
    assert simulated(LINE, written, [16], {}, {"columns": {"time": 1, "value": 3}}) == [-14]
    assert simulated(LINE, written, [16], {}, {"value": "c"}) == [3]


def test_a_stations_number_is_no_decimal_of_anothers():
    with pytest.raises(BadFileError, match="'5' is not among its stations"):
        simulated(LINE, "time,Q_2.5,Q_10\n16,1,2\n", [16], {}, {"wide": True}, "5")


@pytest.mark.parametrize("has_bounds", [False, True])
def test_a_mean_without_bounds_is_warned_of(has_bounds):
    written = TIMES | {"q": ("time", [1.0, 4], {"cell_methods": "time: mean"})}
    written |= {"time_bnds": ("time two", [[10.0, 12], [12, 16]])} if has_bounds else {}
    setting = setting_for(LINE, dated=False)
    field = output_field("q", OutputSpec(file="out.nc"), setting.layout)
    wanted = Wanted(field, Observations.of(np.array([16.0]), {}), setting.layout, setting.clock, (10, 16))
    assert len([*wanted.cautions(write_netcdf("out.nc", written))]) == (not has_bounds)


def test_a_lone_record_on_levels_of_its_own_is_not_taken_for_several():
    plane = {"x": ("x", X), "y": ("y", X[:3])}
    model = plane | {"z": ("z", [1.0, 5], DOWN), "h": ("z y x", np.ones((2, 3, 4)))}
    depths = np.array([1.0, 2, 4, 6, 7])
    written = {"time": ("time", [16.0]), "depth": ("depth", depths, DOWN)} | plane
    written |= {"q": ("time depth y x", np.broadcast_to(10 * depths[:, None, None], (1, 5, 3, 4)))}
    assert on_plane({}, model, written, {"x": [1], "y": [1], "depth": [3]}).tolist() == [30]


def test_a_field_on_other_columns_keeps_the_models_surface():
    heights = {"z": ("z", [240.0, 244, 248], {"units": "m", "positive": "up"})}
    model = heights | {"x": ("x", X), "h": ("z x", np.ones((3, 4)))}
    written = heights | {"x": ("x", X[::-1]), "q": ("z x", np.outer([0, 4, 8.0], np.ones(4)))}
    found = on_plane({"vertical": {"variable": "z", "surface": 251.3}}, model, written, {"x": [1], "depth": [6]})
    assert found == pytest.approx([5.3])


def test_a_fields_one_coordinate_counts_though_the_other_is_missing():
    model = {"x": ("x", 2 * X), "y": ("y", X), "h": ("y x", np.ones((4, 4)))}
    written = {"y": ("y", X[::-1]), "q": ("y x", 10 * X[::-1, None] + X)}
    assert on_plane({}, model, written, {"x": [1], "y": [2]}).tolist() == [20.5]
