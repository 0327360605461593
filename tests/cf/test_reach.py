"""How far a model's levels and its components stand for what is read."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from support import analyze, observations_from, setting_for, simulated, write_csv

from dacoupler.errors import InputError
from dacoupler.observations.table import Status

DOWN = {"units": "m", "positive": "down"}


def test_a_lone_level_takes_no_readings_from_far_below_it():
    model, notes = {"z": ("", 5.0, DOWN), "x": ("x", [0.0, 1]), "h": ("x", [7.0, 7], {"coordinates": "z"})}, []
    write_csv([{"time": time, "x": 0, "depth": depth, "value": 1} for time, depth in enumerate((8, 2000))])
    found = observations_from(setting_for(model, dated=False), notes, file="obs.csv")
    assert found.status.tolist() == [Status.ASSIMILATED, Status.OUTSIDE_GRID]
    assert any("lies at a depth of 5 m, so 1 readings" in each for each in notes)


def test_a_deep_reading_of_a_surface_is_warned_of():
    notes = []
    simulated({"h": ("", 7.0, {"standard_name": "sea_surface_temperature"})}, notes=notes, depth=[2000])
    assert any("depth reaches 2000 m, and is not used" in each for each in notes)


@pytest.mark.parametrize(("top", "expected"), [(8, [1, 1, 1]), (4000, [np.nan, np.nan, 1])])
def test_the_top_layer_reaches_the_surface_unless_those_above_it_are_left_out(top, expected):
    model = {"z": ("z", top + np.array([0.0, 2, 4]), DOWN), "h": ("z", [1.0, 2, 3])}
    np.testing.assert_array_equal(simulated(model, depth=[0, 5, top - 1]), expected)


def turned(x_name, y_name):
    """By 30 degrees."""
    j, i = np.mgrid[:3, :3] * 0.01
    place = {
        "lon": ("j i", i * np.cos(np.pi / 6) - j / 2, {"units": "degrees_east"}),
        "lat": ("j i", i / 2 + j * np.cos(np.pi / 6), {"units": "degrees_north"}),
    }
    parts = {"u": x_name, "v": y_name}
    variables = {name: ("j i", i, {"coordinates": "lon lat", "standard_name": each}) for name, each in parts.items()}
    return setting_for(place | variables, {"state": ["u", "v"]}, dated=False)


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (("x_sea_water_velocity", "y_sea_water_velocity"), "their `variable` is current.east"),
        (("grid_eastward_wind", "grid_northward_wind"), "their `variable` is wind.east"),
        (("surface_downward_x_stress", "surface_downward_y_stress"), "name the pair under `model.vectors`"),
        (("", ""), "name the pair under `model.vectors`"),
    ],
)
def test_a_component_on_a_turned_grid_is_never_taken_for_eastward_in_silence(names, words):
    notes = []
    write_csv([{"time": 1, "lon": 0.004, "lat": 0.013, "value": 1}])
    observations_from(turned(*names), notes, variable="u", file="obs.csv")
    assert [words in each and "30 degrees" in each for each in notes] == [True]


@pytest.mark.parametrize(("shift", "is_refused"), [(0.6, True), (0.01, False), (360, False)])
def test_members_on_a_grid_that_has_moved_are_refused(shift, is_refused):
    lat, lon = np.mgrid[:3, :3] * 1.0
    north, east = {"units": "degrees_north"}, {"units": "degrees_east"}
    members = [
        {
            "lon": ("time j i", [lon + each], east),
            "lat": ("time j i", [lat], north),
            "h": ("time j i", [lat + each], {"coordinates": "lon lat"}),
            "time": ("time", [1.0]),
        }
        for each in (0, shift)
    ]
    with pytest.raises(InputError, match="other values of lon") if is_refused else nullcontext():
        analyze(members, {"state": ["h"]}, [{"time": 1, "lon": 1, "lat": 1, "value": 1}], scheme="etkf")
    assert Path("out/analysis.nc").exists() != is_refused


def test_a_longitude_is_never_taken_for_an_index():
    with pytest.raises(InputError, match="positions count cells"):
        simulated({"h": ("lat lon", np.ones((50, 50)))}, lon=[10], lat=[45])


def test_maps_of_coordinates_that_are_no_grid_are_triangulated():
    y, x = np.mgrid[:9, :9].reshape(2, 3, 3, 3, 3).swapaxes(2, 3).reshape(2, 9, 9) * 1.0  # nine patches of nine nodes
    model = {"lon2d": ("a b", x), "lat2d": ("a b", y), "h": ("a b", np.cos(x * y))}
    assert simulated(model, lon=x.ravel(), lat=y.ravel()) == pytest.approx(np.cos(x * y).ravel())


def test_zeros_under_the_bed_are_warned_of_where_a_reading_touches_them():
    model = {"z": ("z", [1.0, 10, 20], DOWN), "temp": ("z", [9.0, 7, 0])}
    for depth, is_warned in (5, False), (15, True):
        simulated(model, {"state": ["temp"]}, notes := [], depth=[depth])
        assert any("exactly 0" in each for each in notes) == is_warned


def test_a_spectrum_at_a_known_place_warns_of_readings_from_afar():
    model = {"lon": ("", 13.0), "lat": ("", -9.0), "frequency": ("frequency", [1.0, 2]), "h": ("frequency", [3.0, 5])}
    assert simulated(model, notes=(notes := []), frequency=[1.5], lon=[4], lat=[52]) == [4]
    assert any("km from the model's one column" in each for each in notes)


def test_longitudes_that_are_all_missing_place_nothing():
    nothing = ("y x", np.full((2, 2), np.nan), {"units": "degrees_east"})
    model = {"x": ("x", [0.0, 1]), "y": ("y", [0.0, 1]), "lon": nothing, "lat": ("y x", np.eye(2))}
    assert simulated(model | {"h": ("y x", np.eye(2), {"coordinates": "lon lat"})}, x=[1], y=[1]) == [1]


@pytest.mark.parametrize(
    ("level", "column", "near", "far"),
    [
        ((2.0, {"units": "m", "standard_name": "height"}), "height", 10, 200),
        ((85000.0, {"units": "Pa"}), "pressure", 850, 500),
    ],
)
def test_a_lone_level_in_the_air_warns_of_readings_from_another(level, column, near, far):
    for value in near, far:
        simulated({"z": ("", *level), "h": ("", 7.0, {"coordinates": "z"})}, notes=(notes := []), **{column: [value]})
        assert any(f"{column} reaches {far}" in each for each in notes) == (value == far)
