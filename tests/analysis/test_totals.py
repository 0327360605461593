"""Totals that are kept, and updates in a transformed space."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq
from support import analyze, kalman, load, members_of, observations_from, raw, run, setting_for, toy, write_csv

from dacoupler.analysis import fields
from dacoupler.analysis.shaping import _likeliest
from dacoupler.errors import InputError, RunError
from dacoupler.experiment.bundled import examples
from dacoupler.state.transforms import Logarithm

GENERATOR = np.random.default_rng(0)
EDGES, LAT = np.array([0.0, 1, 3, 7, 8]), np.array([10.0, 40, 70])
X, BANDS = (EDGES[1:] + EDGES[:-1]) / 2, np.diff(np.sin(np.radians([-5, 25, 55, 85])))
AREAS, (ROW, COLUMN) = GENERATOR.uniform(1, 5, (3, 4)), np.indices((3, 4)).astype(float)
NODES = {"x": ("node", [0.0, 2, 2, 0, 5]), "y": ("node", [0.0, 0, 1, 1, 0])}
MESH = {"cf_role": "mesh_topology", "topology_dimension": 2, "node_coordinates": "x y", "face_node_connectivity": "f"}
# Each with its variables, h's dimensions and attributes, its keys, a reading's place, and the cells' sizes.
GRIDS = {
    "bounds": (
        {"x": ("x", X, {"bounds": "edges"}), "edges": ("x two", np.column_stack([EDGES[:-1], EDGES[1:]]))},
        ("x", {}),
        {},
        {"x": 2},
        np.diff(EDGES),
    ),
    "layers": (
        {"x": ("x", [0.0, 1, 3]), "depth": ("depth", X, {"units": "m", "positive": "down"})},
        ("depth x", {}),
        {},
        {"x": 1, "depth": 2},
        np.outer(np.diff(EDGES), [1, 1.5, 2]),
    ),
    "sphere": (
        {"lat": ("lat", LAT, {"units": "degrees_north"}), "lon": ("lon", [350.0, 0, 10], {"units": "degrees_east"})},
        ("lat lon", {}),
        {},
        {"lon": 0, "lat": 40},
        np.outer(BANDS, np.ones(3)),
    ),
    "bent": (
        {"x": ("j i", COLUMN**2 + ROW), "y": ("j i", ROW)},
        ("j i", {"coordinates": "x y"}),
        {},
        {"x": 3, "y": 1},
        np.outer(np.ones(3), [1, 2, 4, 5]),
    ),
    "corners": (
        {
            "x": ("j i", np.tile(X, (3, 1)), {"bounds": "xb"}),
            "y": ("j i", ROW, {"bounds": "yb"}),
            "xb": ("j i four", np.tile(np.column_stack([EDGES[:-1], EDGES[1:]])[:, [0, 1, 1, 0]], (3, 1, 1))),
            "yb": ("j i four", ROW[..., None] + [-0.5, -0.5, 0.5, 0.5]),
        },
        ("j i", {"coordinates": "x y"}),
        {},
        {"x": 3, "y": 1},
        np.outer(np.ones(3), np.diff(EDGES)),
    ),
    "a level on its bound": (
        {
            "depth": ("depth", [0.0, 2, 5, 7.5], {"units": "m", "positive": "down", "bounds": "edges"}),
            "edges": ("depth two", np.column_stack([EDGES[:-1], EDGES[1:]])),
        },
        ("depth", {}),
        {},
        {"depth": 2},
        np.diff(EDGES),
    ),
    "bounds that differ by round-off": (
        {
            "depth": ("depth", 20 + X, {"units": "m", "positive": "down", "bounds": "edges"}),
            "edges": ("depth two", 20 + np.column_stack([EDGES[:-1], EDGES[1:] + 1e-14])),
        },
        ("depth", {}),
        {},
        {"depth": 22},
        np.diff(EDGES),
    ),
    "areas by layer": (
        {"depth": ("depth", X, {"units": "m", "positive": "down"}), "a": ("depth", AREAS[0], {"units": "km2"})},
        ("depth", {}),
        {"conserve": "a"},
        {"depth": 2},
        AREAS[0] * np.diff(EDGES),
    ),
    "named": ({"area": ("y x", AREAS)}, ("y x", {}), {"conserve": "area"}, {"x": 1, "y": 1}, AREAS),
    "measures": ({"a": ("y x", AREAS)}, ("y x", {"cell_measures": "area: a"}), {}, {"x": 1, "y": 1}, AREAS),
    "mesh": (
        NODES | {"mesh": ("", 0, MESH), "f": ("face three", [[0, 1, 2], [0, 2, 3], [1, 4, 2]], {"start_index": 0})},
        ("node", {"mesh": "mesh", "location": "node"}),
        {},
        {"x": 1.5, "y": 0.5},
        np.array([2, 2.5, 3.5, 1, 1.5]),
    ),
}


@pytest.mark.parametrize("scheme", ["venkf", "etkf"])
@pytest.mark.parametrize("grid", GRIDS)
def test_each_member_keeps_its_total_by_the_cells_sizes(monkeypatch, grid, scheme):
    monkeypatch.setattr(fields, "BLOCK_VALUES", 40 if scheme == "etkf" else 10**6)
    variables, (dims, attributes), keys, place, sizes = GRIDS[grid]
    before = GENERATOR.uniform(-1, 2, (6, *sizes.shape)).clip(0, 1.5)
    model = {"state": {"h": {"min": 0, "max": 1.5, "conserve": True, **keys}}}
    members = [variables | {"h": (dims, each, attributes)} for each in before]
    analyze(members, model, [{"time": 1, **place, "value": 1.4}], scheme=scheme, model_error={"h": {"std": 0.3}})
    after = members_of("out", "h")
    assert np.tensordot(after, sizes, sizes.ndim) == pytest.approx(np.tensordot(before, sizes, sizes.ndim), rel=1e-12)
    assert 0 <= after.min() < after.max() <= 1.5
    table = load("out/observations.nc")
    assert abs(table.analysis - 1.4) < abs(table.forecast - 1.4)


def test_scattered_points_need_their_sizes_named():
    members = [NODES | {"h": ("node", each, {"coordinates": "x y"})} for each in GENERATOR.random((3, 5))]
    with pytest.raises(InputError, match="conserve: area"):
        analyze(members, {"state": {"h": {"conserve": True}}}, [{"time": 1, "x": 1, "y": 0.5, "value": 1}])


def test_a_closed_flume_keeps_its_volume_and_its_far_end_dry():
    changes = ["model.settings.closed=true", "model.state.h.conserve=true", "model_error={h: {std: 0.0011}}"]
    run(examples()["dam-break-twin"], *changes, "time.end=2", "ensemble.size=5", "output.skip_cycles=0")
    volume, wet = raw("run/setup/initial.nc", "h").sum(), raw("run/setup/grid.nc", "wet") > 0
    assert load("run/analysis.nc").h.sum(["x", "y"]).values == pytest.approx(volume, rel=1e-11)
    assert load("run/analysis.nc").h.sel(x=slice(18, None)).max() == 0
    for path in Path("run/latest").glob("*/initial.nc"):
        assert not raw(path, "h")[..., -20:].any()
        assert raw(path, "h")[..., wet].sum() == pytest.approx(volume, rel=1e-11)


@pytest.mark.parametrize("conserve", [False, True])
def test_clipping_that_makes_matter_is_told_with_the_key(conserve):
    config = toy(model={"state": {"h": {"min": 0, "conserve": conserve}}}, model_error={"h": {"std": 2}}, scheme="enkf")
    assert any("`model.state.h.conserve`" in each for each in run(config)["warnings"]) != conserve


@pytest.mark.parametrize(
    ("keys", "forward", "backward", "slope"),
    [
        ({"transform": "log"}, np.log, np.exp, lambda x: 1 / x),
        ({"transform": "log", "offset": 1}, np.log1p, np.expm1, lambda x: 1 / (1 + x)),
        (
            {"transform": "logit", "min": 0, "max": 2},
            lambda x: np.log(x / (2 - x)),
            lambda z: 2 / (1 + np.exp(-z)),
            lambda x: 2 / (x * (2 - x)),
        ),
    ],
)
def test_the_update_is_the_kalman_one_in_the_transformed_space(keys, forward, backward, slope):
    before = GENERATOR.uniform(0.01, 1.9, (6, 4))
    members = [{"x": ("x", np.arange(4.0)), "h": ("x", each)} for each in before]
    analyze(
        members,
        {"state": {"h": keys}},
        [{"time": 1, "x": 1, "value": 0.7}],
        scheme="etkf",
        source={"error": {"fraction": 1 / 7}},
    )
    prior, after = forward(before), members_of("out", "h")
    mean, variance, point = prior[:, 1].mean(), prior[:, 1].var(ddof=1), 0.7
    if keys["transform"] == "logit":  # Its tangent is at the most probable value.
        point = brentq(lambda x: (forward(x) - mean) * slope(x) / variance + (x - 0.7) / 0.1**2, 0.3, 1.1)
    departure = forward(point) + slope(point) * (0.7 - point) - mean
    step, covariance = kalman(np.cov(prior.T), np.eye(4)[[1]], [0.1 * slope(point)], [departure])
    assert forward(after).mean(axis=0) == pytest.approx(prior.mean(axis=0) + step)
    assert np.cov(forward(after).T) == pytest.approx(covariance)
    assert load("out/analysis.nc").h.values[0] == pytest.approx(backward(forward(after)).mean(axis=0))


def test_model_error_keeps_its_unit_under_a_transform():
    members = [{"x": ("x", np.arange(3.0)), "h": ("x", [50.0, 50, 50])}] * 2
    keys = {"model_error": {"h": {"std": 5}}, "source": {"error": {"fraction": 0.1}}}
    analyze(
        members, {"state": {"h": {"transform": "log"}}}, [{"time": 1, "x": 1, "value": 55}], central=members[0], **keys
    )
    # Both errors are a tenth, so the estimate is the geometric mean.
    assert load("out/analysis.nc").h.values[0] == pytest.approx([50, (50 * 55) ** 0.5, 50])


def test_a_zero_under_a_logarithm_is_refused_with_the_cure_and_a_reading_below_zero_is_used():
    members = [{"x": ("x", np.arange(2.0)), "h": ("x", [level, level - 0.5])} for level in (0.5, 1, 2)]
    rows = [{"time": 1, "x": 0, "value": -0.02}]
    with pytest.raises(RunError, match=r"reaches 0\. Give it an `offset`"):
        analyze(members, {"state": {"h": {"transform": "log"}}}, rows)
    analyze(members, {"state": {"h": {"transform": "log", "min": 0.01}}}, rows, scheme="etkf")
    assert 0 < members_of("out", "h")[:, 0].mean() < 1


@pytest.mark.parametrize("value", [-0.1, 0, 1, 2, 9])
def test_with_an_error_of_fixed_size_a_transformed_update_finds_the_most_probable_value(value):
    before = np.exp(1.7 + 0.2 * GENERATOR.standard_normal(9))
    members = [{"x": ("x", [0.0, 1]), "h": ("x", [each, each])} for each in before]
    analyze(members, {"state": {"h": {"transform": "log"}}}, [{"time": 1, "x": 0, "value": value}], scheme="etkf")
    logs = np.linspace(-3, 3, 60_001)
    cost = (logs - np.log(before).mean()) ** 2 / np.log(before).var(ddof=1) + (np.exp(logs) - value) ** 2 / 0.01
    assert np.log(members_of("out", "h")[:, 0]).mean() == pytest.approx(logs[cost.argmin()], abs=1e-3)


@pytest.mark.parametrize(
    "keys", [{"min": 0, "conserve": True}, {"min": 0, "max": 2, "conserve": True}, {"transform": "log"}]
)
def test_an_older_time_level_keeps_its_total_and_its_range_too(keys):
    now, old = GENERATOR.uniform(-1, 2, (2, 6, 8)).clip(min=0.01)
    members = [
        {"x": ("x", np.arange(8.0)), "h": ("x", one), "old": ("x", other)} for one, other in zip(now, old, strict=True)
    ]
    analyze(members, {"state": {"h": {"also": "old", **keys}}}, [{"time": 1, "x": 3, "value": 0.1}], scheme="etkf")
    after = members_of("out", "old")
    assert 0 <= after.min() < after.max() <= keys.get("max", np.inf)
    if "conserve" in keys:
        assert after.sum(axis=1) == pytest.approx(old.sum(axis=1), rel=1e-12)
    else:
        assert after / old == pytest.approx(members_of("out", "h") / now)


def test_clipping_of_the_initial_spread_is_told_too():
    config = toy(model={"state": {"h": {"min": 0}}}, ensemble={"spread": {"h": {"std": 5}}}, time={"end": 1})
    assert any("clipping the initial `spread` has added" in each for each in run(config)["notes"])


def test_anomalies_are_kept_in_the_variables_own_unit_under_a_transform():
    config = toy(model={"state": {"h": {"transform": "log"}}}, output={"keep_anomalies": 1}, scheme="etkf")
    run(config, "time.end=1", "model_error={}", "observations[0].withhold=true")
    kept = np.array([raw(path, "h")[:, 0] for path in Path("run/anomalies").glob("*.nc")])
    assert np.sqrt((kept**2).mean(axis=0)) == pytest.approx(load("run/analysis.nc").h_spread.values[0])


def test_a_packed_value_under_a_logarithm_is_never_rounded_to_zero():
    members = [{"x": ("x", [0.0, 1]), "h": ("x", np.array([n, n], "i2"), {"scale_factor": 0.01})} for n in (1, 2, 9)]
    rows, source = [{"time": 1, "x": 0, "value": 1e-4}], {"error": {"fraction": 0.1}}
    analyze(members, {"state": {"h": {"transform": "log"}}}, rows, source=source, scheme="etkf")
    assert (members_of("out", "h") == 1).all()


def test_ghost_cells_are_no_part_of_a_total():
    before = GENERATOR.uniform(0, 1, (5, 6))
    members = [{"x": ("x", np.arange(8.0)), "h": ("x", np.pad(each, 1, "wrap"))} for each in before]
    analyze(members, {"state": {"h": {"conserve": True}}, "halo": {"x": 1}}, [{"time": 1, "x": 3, "value": 1}])
    assert members_of("out", "h")[:, 1:-1].sum(axis=1) == pytest.approx(before.sum(axis=1), rel=1e-12)


def test_the_parts_of_a_transformed_update_are_equal_in_the_variables_own_unit():
    config = toy(model={"state": {"h": {"transform": "log"}}}, time={"end": 2, "every": 2}, scheme="etkf")
    run(config, out="plain")
    run(config, "scheme={name: etkf, parts: 2}")
    plain, found = (load(f"{each}/analysis.nc").h_increment.values for each in ("plain", "run"))
    assert found == pytest.approx(plain * (0.9 + 1) / 2)


def test_the_tangent_is_taken_at_the_likelier_of_two_modes():
    grid = np.linspace(-8, 1, 90_001)
    for error in (0.025, 0.032, 0.05):
        cost = (grid - np.log(1e-3)) ** 2 / 0.09 + ((1 - np.exp(grid)) / error) ** 2
        found = _likeliest(Logarithm(), *(np.array([each]) for each in (np.log(1e-3), 0.09, 1.0, error)))
        assert found == pytest.approx(np.exp(grid[cost.argmin()]), rel=1e-3)


def test_points_that_are_out_of_order_have_no_sizes():
    members = [{"x": ("x", [0.0, 3, 1, 4, 2]), "h": ("x", each)} for each in GENERATOR.uniform(1, 2, (3, 5))]
    with pytest.raises(InputError, match="x is not in order"):
        analyze(members, {"state": {"h": {"conserve": True}}}, [{"time": 1, "x": 3, "value": 1}])


def test_readings_that_the_logit_cannot_tell_from_a_bound_are_warned_of():
    state = {"h": {"min": 0, "max": 1, "transform": "logit"}}
    write_csv([{"time": 1, "value": 8e-5}])
    observations_from(setting_for({"h": ("", 5e-5)}, {"state": state}, dated=False), notes := [], file="obs.csv")
    assert any("`logit` cannot tell them" in each for each in notes)


@pytest.mark.parametrize(
    ("treatment", "scheme", "errors"),
    [
        ({"transform": "logit", "min": 0, "max": 0.45}, "etkf", [{"fraction": 0.1}, 0.0425]),
        ({"transform": "log"}, "particles", [{"std": 0.1}, 0.1]),
    ],
)
def test_one_error_in_two_spellings_gives_one_analysis(treatment, scheme, errors):
    members, found = [{"h": ("", each)} for each in np.linspace(0.08, 0.38, 9)], []
    for error in errors:
        shutil.rmtree("out", ignore_errors=True)
        analyze(
            members, {"state": {"h": treatment}}, [{"time": 1, "value": 0.425}], source={"error": error}, scheme=scheme
        )
        found.append(load("out/analysis.nc").h.item())
    assert found[0] == pytest.approx(found[1])
    assert found[0] > 0.3


def test_a_rows_own_error_does_not_become_lognormal_by_its_sources_fraction():
    members, found = [{"h": ("", each)} for each in np.exp(np.linspace(-1.5, 1.5, 9))], []
    for error in ({"fraction": 0.3}, 0.3):
        shutil.rmtree("out", ignore_errors=True)
        row = {"time": 1, "value": 0.06, "error": 0.1}
        analyze(members, {"state": {"h": {"transform": "log"}}}, [row], source={"error": error}, scheme="etkf")
        found.append(load("out/analysis.nc").h.item())
    assert found[0] == found[1] < 0.3


@pytest.mark.parametrize(
    ("keys", "before", "reading"),
    [
        ({"transform": "log", "min": 1}, [0, 0.5, 2, 4, 6], 3),
        ({"transform": "logit", "min": 0, "max": 1}, [0.3, 0.5, 0.7, 1.2, 1.3], 0.5),
    ],
)
def test_a_member_beyond_a_bound_reaches_a_precise_reading_too(keys, before, reading):
    members = [{"h": ("", float(each))} for each in before]
    analyze(members, {"state": {"h": keys}}, [{"time": 1, "value": reading}], source={"error": 0.001}, scheme="etkf")
    assert members_of("out", "h") == pytest.approx(np.full(5, reading), abs=0.005)
