"""On every kind of grid, the place that a pixel stands for has the value that the pixel shows."""

import tracemalloc

import numpy as np
import pytest
from report.folders import drawn, still_run, words

from dacoupler.report import write_report

LON, LAT = {"units": "degrees_east"}, {"units": "degrees_north"}
DEPTH = {"units": "m", "positive": "down"}


def fields_of(variables, position, **model):
    """The page's fields. The station is all but ignored, so the free run's state is what `variables` says."""
    folder = still_run(variables, [{"time": 1, "station": "A", "value": 0, **position}], model=model)
    return drawn(write_report(folder))["fields"]["fields"]


def values_of(view):
    part = view["parts"]["free"]
    codes = part["codes"].reshape(len(part["low"]), -1)[0]
    values = part["low"][0] + codes * (part["high"][0] - part["low"][0]) / (part["missing"] - 1)
    return np.where(codes == part["missing"], np.nan, values)


def shown_at(fields, view, x, y):
    """None outside the grid, and NaN on land."""
    view = fields["variables"][0]["views"][view]
    shape = fields["shapes"][view["shape"]]
    pixels = np.repeat(shape["cells"], shape["lengths"]).reshape(shape["size"][::-1])
    column, row = (
        int(size * (at - low) / (high - low))
        for at, size, (low, high) in zip((x, y), shape["size"], shape["extent"], strict=True)
    )
    return values_of(view)[pixels[row, column] - 1] if pixels[row, column] else None


def test_an_uneven_rectilinear_grid_with_land_and_its_dimensions_swapped():
    x, y = np.array([0.0, 1, 3, 7]), np.array([4.0, 2, 0])
    wet = np.ones((4, 3))
    wet[0, 0] = 0
    variables = {"x": ("x", x), "y": ("y", y), "wet": ("x y", wet), "h": ("x y", x[:, None] + 10 * y)}
    fields = fields_of(variables, {"x": 3, "y": 2}, mask="wet")
    assert [shown_at(fields, 0, *at) for at in ((3, 2), (4.9, 0.9), (5.1, 4.5))] == pytest.approx([23, 3, 47], abs=0.2)
    assert np.isnan(shown_at(fields, 0, 0, 4))
    assert fields["variables"][0]["stations"] == [{"name": "A", "at": [3, 2], "withheld": False}]


def test_a_curved_grid_across_the_date_line_leaves_its_bay_empty():
    angle, radius = np.meshgrid(np.linspace(0, np.pi, 31), np.linspace(3, 5, 5))
    lon, lat = (180 + radius * np.cos(angle) + 180) % 360 - 180, radius * np.sin(angle)
    variables = {"lon": ("j i", lon, LON), "lat": ("j i", lat, LAT), "h": ("j i", radius, {"coordinates": "lon lat"})}
    fields = fields_of(variables, {"lon": -177, "lat": 3})
    assert [shown_at(fields, 0, *at) for at in ((180, 4), (176.5, 0.1), (185, 0.1))] == pytest.approx(
        [4, 3.5, 5], abs=0.02
    )
    assert shown_at(fields, 0, 180, 1) is None
    assert fields["variables"][0]["stations"][0]["at"] == [183, 3]


def test_a_mesh_leaves_its_missing_corner_empty():
    x, y = np.random.default_rng(0).uniform(0, 10, (2, 3000))
    x, y = x[(x < 5) | (y < 5)], y[(x < 5) | (y < 5)]
    variables = {"x": ("node", x), "y": ("node", y), "h": ("node", x - y, {"coordinates": "x y"})}
    fields = fields_of(variables, {"x": 2, "y": 2})
    assert [shown_at(fields, 0, x[at], y[at]) for at in range(20)] == pytest.approx((x - y)[:20], abs=0.2)
    assert shown_at(fields, 0, 8, 8) is None


def test_layers_are_listed_from_the_top_and_cut_by_sections():
    depth, x = np.array([20.0, 5, 1]), np.arange(4.0)
    h = np.broadcast_to(depth[:, None, None] + x, (3, 2, 4))
    variables = {"depth": ("depth", depth, DEPTH), "y": ("y", [0.0, 1]), "x": ("x", x), "h": ("depth y x", h)}
    fields = fields_of(variables, {"x": 1, "y": 0, "depth": 5})
    labels = [view["label"] for view in fields["variables"][0]["views"]]
    assert labels[0] == "depth 2 (mean depth 1 m)"
    assert labels[3].startswith("section along x")
    assert [shown_at(fields, 0, 3, 1), shown_at(fields, 3, 2, 18)] == pytest.approx([4, 22], abs=0.1)


def test_a_slice_on_sigma_levels_follows_its_bed():
    sigma, bed = np.array([-0.25, -0.75]), np.array([4.0, 8, 16])
    variables = {
        "sigma": ("k", sigma),
        "bed": ("x", bed),
        "x": ("x", np.arange(3.0)),
        "h": ("k x", -sigma[:, None] * bed),
    }
    fields = fields_of(variables, {"x": 1, "depth": 3}, vertical={"sigma": "sigma", "bottom": "bed"})
    assert [shown_at(fields, 0, 0, 3.5), shown_at(fields, 0, 2, 3.5)] == pytest.approx([3, 4], abs=0.1)
    assert shown_at(fields, 0, 0, 6) is None


def test_a_line_is_drawn_in_the_order_of_its_coordinate():
    fields = fields_of({"x": ("x", [3.0, 2, 1]), "h": ("x", [30.0, 20, 10])}, {"x": 2})
    assert fields["shapes"][0]["positions"].tolist() == [1, 2, 3]
    assert values_of(fields["variables"][0]["views"][0]) == pytest.approx([10, 20, 30], abs=1e-3)


def test_a_single_column_is_a_profile():
    fields = fields_of({"depth": ("depth", [1.0, 5, 9], DEPTH), "h": ("depth", [7.0, 6, 4])}, {"depth": 5})
    (shape,) = fields["shapes"]
    assert (shape["is_upright"], shape["axis"]) == (True, {"label": "depth (m)", "downward": True})
    assert values_of(fields["variables"][0]["views"][0]) == pytest.approx([7, 6, 4], abs=1e-3)


def test_a_large_state_is_not_loaded_whole():
    sizes = {"depth": 40, "y": 300, "x": 400}
    variables = {name: (name, np.arange(float(size)), DEPTH if name == "depth" else {}) for name, size in sizes.items()}
    variables["h"] = ("depth y x", np.zeros(tuple(sizes.values()), "f4"))
    sections = {"time": {"start": 0, "end": 1, "every": 1}, "ensemble": {"size": 2, "initial": "initial.nc"}}
    folder = still_run(variables, [{"time": 1, "x": 1, "y": 1, "depth": 1, "value": 0}], **sections)
    tracemalloc.start()
    try:
        page = write_report(folder)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < (folder / "analysis.nc").stat().st_size / 2
    assert "some cells or layers of h are left out" in words(page)
