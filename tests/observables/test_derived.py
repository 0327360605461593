"""Formulas, totals, followers, vectors and directions, against what they are by hand."""

import numpy as np
import pytest
from support import analyze, kalman, load, members_of, raw, write_netcdf

from dacoupler.diagnostics.efficiency import efficiencies
from dacoupler.diagnostics.persistence import at_window_start
from dacoupler.errors import InputError
from dacoupler.observations.table import PERIOD, Observations

X, RANDOM = np.arange(4.0), np.random.default_rng(1)
ICE, LIQUID = RANDOM.uniform(1, 2, (2, 6, 3, 4))  # members, layers, x
SNOW = [
    {"x": ("x", X), "ice": ("layer x", a, {"units": "mm"}), "liquid": ("layer x", b, {"units": "mm"})}
    for a, b in zip(ICE, LIQUID, strict=True)
]
READING = [{"time": 1, "x": 1, "value": 9.5}]


def outcome(name):
    return load("out/observations.nc")[name].values


def test_a_sum_of_layers_corrects_its_parts_as_the_kalman_filter_does():
    model = {"state": ["ice", "liquid"], "derived": {"total": "sum(ice + liquid, layer)"}}
    analyze(SNOW, model, READING, source={"variable": "total"}, scheme="etkf")
    prior = np.hstack([ICE[:, :, 1], LIQUID[:, :, 1]])
    step, covariance = kalman(np.cov(prior.T), np.ones((1, 6)), [0.1], 9.5 - prior.sum(axis=1).mean(keepdims=True))
    np.testing.assert_allclose(members_of("out", "ice")[:, :, 1].mean(axis=0), prior.mean(axis=0)[:3] + step[:3])
    assert outcome("analysis") == pytest.approx(prior.sum(axis=1).mean() + step.sum())
    assert outcome("spread") == pytest.approx(np.sqrt(covariance.sum()))
    assert load("out/observations.nc").value.units == "mm"


def test_3dvar_linearizes_a_nonlinear_sum_that_also_reads_a_variable_outside_the_state():
    model = {"state": ["ice"], "derived": {"energy": "sum(ice**2 * liquid, layer)"}}
    analyze(SNOW[:1], model, READING, source={"variable": "energy"}, scheme="3dvar", model_error={"ice": {"std": 0.2}})
    ice, liquid = ICE[0, :, 1], LIQUID[0, :, 1]
    step, _ = kalman(0.04 * np.eye(3), (2 * ice * liquid)[None], [0.1], 9.5 - np.array([ice**2 @ liquid]))
    np.testing.assert_allclose(raw("out/m000.nc", "ice")[:, 1], ice + step, rtol=1e-7)
    assert outcome("analysis") == pytest.approx((ice + step) ** 2 @ liquid)


@pytest.mark.parametrize(
    ("scheme", "derived", "words"),
    [("nudging", "2 * ice", "cannot use"), ("3dvar", "sum(liquid, layer)", "only runs of the model tell")],
)
def test_a_scheme_that_cannot_reach_an_observable_refuses(scheme, derived, words):
    with pytest.raises(InputError, match=words):
        analyze(
            SNOW,
            {"state": ["ice"], "derived": {"d": derived}},
            READING,
            source={"variable": "d"},
            scheme=scheme,
            model_error={"ice": {"std": 1}},
        )


@pytest.mark.parametrize(
    ("derived", "words"),
    [
        ({"a": "b + 1", "b": "a"}, "by way of itself"),
        ({"a": "sum(ice, leyer)"}, "Did you mean 'layer'"),
        ({"a": "mean(ice, depth)"}, "have no depths"),
        ({"a": "ise"}, "Did you mean 'ice'"),
        ({"a": "ice.real()"}, "not arithmetic"),
    ],
)
def test_a_formula_that_cannot_be_worked_out_is_refused(derived, words):
    with pytest.raises(InputError, match=words):
        analyze(SNOW, {"state": ["ice"], "derived": derived}, READING, source={"variable": "a"})


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("mean(u, depth)", (1 * 2 + 2 * 6 + 4 * 12) / 20),
        ("integral(u, depth)", 1 * 2 + 2 * 6 + 4 * 12),
        ("mean(u, z)", 7 / 3),
        ("sum(u * area, x, z)", 7 * 6),
        ("integral(sum(u, z), x)", 7 * 4 * 10),
    ],
)
def test_layers_and_cells_weigh_by_their_size(formula, expected):
    write_netcdf("grid.nc", {"area": ("nx", X)})
    column = {"x": ("x", 10 * X), "z": ("z", [1, 5, 14.0], {"units": "m", "positive": "down"})}
    members = [column | {"u": ("z x", np.outer([1, 2, 4.0], np.ones(4)) * factor)} for factor in (0.5, 1.5)]
    analyze(members, {"state": ["u"], "grid": "grid.nc", "derived": {"d": formula}}, READING, source={"variable": "d"})
    assert outcome("forecast") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "total"),
    [
        ("sum(ice + liquid, layer)", lambda a, b: (a + b).sum(axis=1)),
        ("sum(ice**2, layer)", lambda a, _: (a**2).sum(axis=1)),
    ],
)
def test_a_total_is_analyzed_and_its_parts_keep_their_shares(formula, total):
    members = [
        {
            **each,
            "ice": ("layer x", each["ice"][1] * [1, 1, 1, index > 0]),
            "liquid": ("layer x", each["liquid"][1] * [1, 1, 1, index > 0]),
        }
        for index, each in enumerate(SNOW)
    ]
    model = {"state": ["snow"], "derived": {"snow": {"formula": formula, "rescale": ["ice", "liquid"]}}}
    analyze(members, model, READING, scheme="etkf")
    prior, (ice, liquid) = total(ICE, LIQUID)[:, 1], (members_of("out", name) for name in ("ice", "liquid"))
    gain = prior.var(ddof=1) / (prior.var(ddof=1) + 0.01)
    assert total(ice, liquid)[:, 1].mean() == pytest.approx(prior.mean() + gain * (9.5 - prior.mean()))
    np.testing.assert_allclose((ice / ICE)[..., :3], (liquid / LIQUID)[:, :1, :3].repeat(3, axis=1))
    assert not ice[0, :, 3].any()
    np.testing.assert_allclose(load("out/analysis.nc").snow[0], total(ice, liquid).mean(axis=0))


@pytest.mark.parametrize("scheme", ["venkf", "denkf", "3dvar"])
@pytest.mark.parametrize("observed", ["u", "ubar"])
def test_a_follower_gets_the_increment_of_its_formula_and_keeps_its_own_offset(scheme, observed):
    column = {"x": ("x", X), "z": ("z", [1, 5, 14.0], {"units": "m", "positive": "down"})}
    members = [column | {"u": ("z x", u), "ubar": ("x", [0.1, 0.3, 0.6] @ u + 0.25)} for u in ICE]
    model, source = {"state": {"u": {}, "ubar": {"follows": "mean(u, depth)"}}}, {"variable": observed, "depth": 5}
    scheme = {"name": scheme} | ({} if scheme == "3dvar" else {"localization": {"vertical": "9m"}, "inflation": 1.2})
    analyze(members, model, READING, source=source, scheme=scheme, model_error={"u": {"std": 0.3}})
    u, ubar = members_of("out", "u"), members_of("out", "ubar")
    assert outcome("analysis") - outcome("forecast") > 3
    np.testing.assert_allclose(ubar, [0.1, 0.3, 0.6] @ u + 0.25)
    np.testing.assert_allclose(load("out/analysis.nc").ubar[0], ubar.mean(axis=0))


def turned(degrees, flow, member):
    """A staggered grid whose x points that far north of east. `flow` gives east and north by longitude."""
    angle, variables = np.radians(degrees), {}
    for name, (rows, columns), axis in (("u", (4, 5), "x"), ("v", (5, 4), "y")):
        i, j = np.meshgrid(np.arange(columns) - columns / 2, np.arange(rows) - rows / 2)
        lon, lat = (
            0.01 * (i * np.cos(angle) - j * np.sin(angle)) / np.cos(np.radians(50)),
            50 + 0.01 * (i * np.sin(angle) + j * np.cos(angle)),
        )
        along = flow(lon) * member * np.exp(-1j * angle)
        dims, about = f"eta_{name} xi_{name}", {"standard_name": f"sea_water_{axis}_velocity", "units": "m s-1"}
        variables |= {f"lon_{name}": (dims, lon), f"lat_{name}": (dims, lat)}
        variables[name] = (
            dims,
            along.real if name == "u" else along.imag,
            about | {"coordinates": f"lon_{name} lat_{name}"},
        )
    return variables


@pytest.mark.parametrize("degrees", [0, 60, -135])
@pytest.mark.parametrize(
    ("variable", "expected"),
    [
        ("current.east", 0.3),
        ("current.north", -0.4),
        ("current.speed", 0.5),
        ("current.direction", 143.13),
        ("current.from_direction", 323.13),
        ("energy", 0.125),
    ],
)
def test_a_staggered_vector_is_observed_towards_east_and_north(degrees, variable, expected):
    members = [turned(degrees, lambda lon: 0.3 - 0.4j + 5 * (lon + 0.003), each) for each in (0.999, 1.001)]
    rows, model = (
        [{"time": 1, "lon": -0.003, "lat": 49.998, "value": expected}],
        {"state": ["u", "v"], "derived": {"energy": "(u**2 + v**2) / 2"}},
    )
    analyze(members, model, rows, source={"variable": variable})
    assert outcome("forecast") == pytest.approx(expected, rel=2e-3)


def test_an_angle_may_come_from_a_variable():
    members = [
        {"x": ("x", X), "u": ("x", 0 * X + each), "v": ("x", 0 * X), "angle": ("x", 0 * X + 30, {"units": "degrees"})}
        for each in (1, 3)
    ]
    model = {"state": ["u"], "vectors": {"flow": {"x": "u", "y": "v", "angle": "angle"}}}
    analyze(members, model, READING, source={"variable": "flow.north"})
    assert outcome("forecast") == pytest.approx(1)
    with pytest.raises(InputError, match="too large for radians"):
        analyze(
            [each | {"angle": each["angle"][:2]} for each in members], model, READING, source={"variable": "flow.north"}
        )


@pytest.mark.parametrize(
    "about", [{"standard_name": "sea_surface_wave_from_direction"}, {"long_name": "wdir", "valid_range": [0.0, 360]}]
)
def test_a_direction_is_corrected_across_north(about):
    about = about | {"units": "degree"}
    members = [{"x": ("x", X[:2]), "d": ("x", (np.array([350, 6.0]) + each) % 360, about)} for each in (-12, 0, 12)]
    analyze(
        members,
        {"state": {"d": {"min": 0, "max": 360}}},
        [{"time": 1, "x": 0.5, "value": 22}],
        source={"error": 12},
        scheme="etkf",
    )
    assert (outcome("forecast"), outcome("analysis"), outcome("forecast_spread")) == pytest.approx((-2, 10, 12))
    np.testing.assert_allclose(load("out/analysis.nc").d[0], [2, 18])
    np.testing.assert_allclose(members_of("out", "d")[:, 0], np.array([362 - 72**0.5, 2, 2 + 72**0.5]))


def test_an_error_may_be_a_fraction_of_the_reading():
    rows = [{"time": 1, "x": 1, "layer": 0, "value": value} for value in (0, -40)]
    analyze(SNOW, {"state": ["ice"]}, rows, source={"error": {"fraction": 0.1, "std": 3}})
    assert sorted(outcome("error")) == [3, 5]
    with pytest.raises(InputError, match=r"obs\.csv:2: a fraction of this reading is 0"):
        analyze(SNOW, {"state": ["ice"]}, rows, source={"error": {"fraction": 0.1}})


def test_the_persistence_of_a_direction_goes_the_short_way_round():
    readings = Observations.of(np.arange(1.0, 5), {}, value=[350, 10, 350, 10]).with_outcome({PERIOD: np.full(4, 360)})
    outcome = {"persistence": at_window_start(readings, [1, 2, 3]), "free": readings.value + 5}
    scores = efficiencies(readings.with_outcome(outcome), ["free"])["against_persistence"]
    assert scores["rmse"] == {"free": 5, "persistence": 20}
    assert set(scores["nse"].values()) == {None}


@pytest.mark.parametrize("way", ["formula", "bounds", "levels"])
def test_a_mean_over_depth_goes_by_the_files_own_interfaces(way):
    edges, middles = -np.array([1, 0.4, 0.1, 0]), -np.array([0.65, 0.2, 0.04])
    about = {"standard_name": "ocean_s_coordinate_g2"}
    terms = {
        at: about | {"formula_terms": f"s: s_{at} C: Cs_{at} eta: zeta depth: h depth_c: hc"} for at in ("rho", "w")
    }
    up = {"units": "m", "positive": "up"}
    column = {
        "formula": {
            **{"s_rho": ("s_rho", np.array([-5, -3, -1]) / 6, terms["rho"]), "Cs_rho": ("s_rho", middles)},
            **{"s_w": ("s_w", np.linspace(-1, 0, 4), terms["w"]), "Cs_w": ("s_w", edges)},
            **{"hc": ("", 0.0), "h": ("x", 50 + X), "zeta": ("x", 0 * X + 1)},
        },
        "bounds": {
            "s_rho": ("s_rho", 50 * middles, up | {"bounds": "b"}),
            "b": ("s_rho nv", 50 * np.c_[edges[:-1], edges[1:]]),
        },
        "levels": {"s_rho": ("s_rho", 50 * middles, up), "s_w": ("s_w", 50 * edges, up)},
    }[way]
    members = [column | {"x": ("x", X), "u": ("s_rho x", each)} for each in ICE]
    analyze(members, {"state": ["u"], "derived": {"d": "mean(u, depth)"}}, READING, source={"variable": "d"})
    assert outcome("forecast") == pytest.approx(np.diff(edges) @ ICE[:, :, 1].mean(axis=0))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"derived": {"a": "ice + depth"}}, "mixes mm and m"),
        ({"derived": {"a": "mean(heading, x)"}}, "is a direction"),
        ({"derived": {"a": {"formula": "ice + liquid", "rescale": ["liquid"]}}, "state": ["a", "ice"]}, "count twice"),
    ],
)
def test_a_formula_that_would_give_a_wrong_number_is_refused(model, words):
    more = {"depth": ("x", X, {"units": "m"}), "heading": ("x", X, {"units": "degree"})}
    with pytest.raises(InputError, match=words):
        analyze([each | more for each in SNOW], {"state": ["ice"]} | model, READING, source={"variable": "a"})


def test_a_derived_direction_is_interpolated_the_short_way_though_its_input_is_not_known_for_one():
    members = [{"x": ("x", X), "h": ("x", X + each), "d": ("x", np.array([0, 350, 20, 0.0]) + each)} for each in (0, 2)]
    model = {"state": ["h"], "derived": {"a": {"formula": "d", "period": 360}}}
    analyze(members, model, [{"time": 1, "x": 1.5, "value": 5}], source={"variable": "a"}, scheme="etkf")
    assert outcome("forecast") == pytest.approx(6)


def test_two_totals_cannot_scale_one_variable():
    derived = {
        "a": {"formula": "ice + liquid", "rescale": ["ice", "liquid"]},
        "b": {"formula": "2 * ice", "rescale": "ice"},
    }
    with pytest.raises(InputError, match="b scales ice, which would undo"):
        analyze(SNOW, {"state": ["a", "b"], "derived": derived}, READING)


def test_a_grids_angle_is_interpolated_the_short_way_round():
    grid = {"x": ("x", X), "angle": ("x", [357.0, 359, 1, 3], {"units": "degree"}), "v": ("x", 0 * X)}
    model = {"state": ["u", "v"], "vectors": {"current": {"x": "u", "y": "v", "angle": "angle"}}}
    members = [grid | {"u": ("x", 0 * X + each)} for each in (0.5, 1.5)]
    analyze(members, model, [{"time": 1, "x": 1.5, "value": 1}], source={"variable": "current.east"}, scheme="etkf")
    assert outcome("forecast") == pytest.approx(1)


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({"mass": {}, "height": {}}, "height scales dz"),
        (
            {"u": {}, "level": {}, "dz": {"follows": "level * dz"}, "flux": {"follows": "integral(u, depth)"}},
            "dz follows",
        ),
    ],
)
def test_a_change_of_the_thicknesses_behind_an_integral_is_not_overlooked(state, words):
    member = {"u": ("z", [1.0, 2]), "dz": ("z", [1.0, 1], {"units": "m"}), "level": ("", 1.0), "flux": ("", 3.0)}
    derived = {
        "mass": {"formula": "integral(u, depth)", "rescale": "u"},
        "height": {"formula": "sum(dz, z)", "rescale": "dz"},
    }
    vertical = {"variable": "dz", "marks": "thickness", "top": "first"}
    with pytest.raises(InputError, match=words):
        analyze([member] * 2, {"state": state, "derived": derived, "vertical": vertical}, [{"time": 1, "value": 1}])
