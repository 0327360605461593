import importlib
import json
import runpy
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import jinja2
import numpy as np
import pytest
import yaml
from netCDF4 import Dataset
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import gaussian_filter
from scipy.optimize import brentq

REPOSITORY = Path(__file__).resolve().parents[2]
ADAPTER = REPOSITORY / "adapters" / "shallow_water"
READINGS = REPOSITORY.parent / "shared" / "data" / "bellos"
DEFAULTS = yaml.safe_load((ADAPTER / "adapter.yaml").read_text())["settings"]
G = DEFAULTS["gravity"]
GAUGES = {
    1: (0.0625, 0.7),
    2: (4.5, 0.7),
    3: (8.4375, 0.3),
    4: (8.5625, 0.3),
    5: (11.0, 0.375),
    6: (13.5, 0.575),
    8: (18.5, 0.7),
}

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(ADAPTER)
    make_basin, files, scheme, stepping, types = map(
        importlib.import_module, ("make_basin", "swe_files", "swe_scheme", "swe_stepping", "swe_types")
    )
    model_main = runpy.run_path(str(ADAPTER / "model.py"))["main"]


def advance(basin, state, start, end, **settings):
    return stepping.advance(basin, state, types.Settings.checked(DEFAULTS | settings | {"start": start, "end": end}))


def at_rest(depth):
    rows, columns = depth.shape
    return types.State(depth, np.zeros((rows, columns + 1)), np.zeros((rows + 1, columns)))


def channel(cells, length):
    """A flat, closed channel one cell wide around x = 0, and the centres of its cells."""
    edges = np.linspace(-length / 2, length / 2, cells + 1)
    basin = types.Basin.enclosed(edges, np.array([0.0, 1.0]), np.zeros((1, cells)), np.ones((1, cells), bool))
    return basin, types.midpoints(edges)


def rugged_basin():
    """A closed basin with a pillar, and a bed that rises above the level 0 in places."""
    wet = np.ones((14, 20), bool)
    wet[5:8, 9:11] = False
    bed = np.random.default_rng(1).uniform(-0.3, 0.1, wet.shape)
    return types.Basin.enclosed(np.arange(21) * 0.2, np.arange(15) * 0.1, bed, wet)


def write_settings(start, end, **settings):
    template = jinja2.Template((ADAPTER / "settings.json.j2").read_text(), undefined=jinja2.StrictUndefined)
    Path("settings.json").write_text(template.render(start=start, end=end, settings=DEFAULTS | settings))


def read_restart(path):
    with Dataset(path) as file:
        return {name: np.array(variable[...]) for name, variable in file.variables.items()}


def run_windows(times, **settings):
    """Run from file to file, from the start of the flume unless there is an initial.nc."""
    if not Path("initial.nc").exists():
        make_basin.main([json.dumps(DEFAULTS)])
    for start, end in pairwise(times):
        write_settings(start, end, **settings)
        model_main(["settings.json"])
        Path("final.nc").replace("initial.nc")
    result = read_restart("initial.nc")
    Path("initial.nc").unlink()
    return result


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_basin.main([json.dumps(DEFAULTS)])
    return tmp_path


@pytest.fixture
def substeps(monkeypatch):
    """The length of every substep taken."""
    lengths, step = [], scheme.Scheme.step

    def recorded(*arguments):
        result = step(*arguments)
        lengths.append(result[-1])
        return result

    monkeypatch.setattr(scheme.Scheme, "step", recorded)
    return lengths


def stoker_bore(downstream):
    """The depth behind the bore and its speed, for 1 m of water let go."""

    def velocity(depth):
        return 2 * (np.sqrt(G) - np.sqrt(G * depth))

    depth = brentq(lambda h: velocity(h) - (h - downstream) * np.sqrt(G / 2 * (1 / h + 1 / downstream)), downstream, 1)
    return depth, depth * velocity(depth) / (depth - downstream)


def exact_dam_break(ray_speed, downstream):
    fan = np.clip((2 * np.sqrt(G) - ray_speed) / 3, 0, np.sqrt(G)) ** 2 / G
    if downstream == 0:
        return fan
    plateau, bore_speed = stoker_bore(downstream)
    return np.where(ray_speed < bore_speed, np.maximum(fan, plateau), downstream)


def dam_break(cells, downstream):
    """x / t and the depth there, 1.2 s after the dam has gone."""
    basin, x = channel(cells, 20)
    final = advance(basin, at_rest(np.where(x < 0, 1.0, downstream)[None]), 0, 1.2, manning=0)
    return x / 1.2, final.h[0]


@pytest.mark.parametrize("downstream", [0.0, 0.1], ids=["Ritter", "Stoker"])
def test_a_dam_break_approaches_the_exact_solution_as_the_grid_is_refined(downstream):
    runs = [dam_break(cells, downstream) for cells in (100, 400, 1600)]
    coarse, medium, fine = (np.abs(depth - exact_dam_break(rays, downstream)).mean() for rays, depth in runs)
    assert medium < coarse / 2
    assert fine < medium / 2
    assert fine < 0.0025


def test_a_bore_travels_at_the_speed_that_conserves_momentum():
    plateau, speed = stoker_bore(0.1)
    rays, depth = dam_break(1600, 0.1)
    assert rays[depth > (plateau + 0.1) / 2].max() == pytest.approx(speed, rel=0.015)


def test_a_dam_break_across_the_grid_matches_the_exact_solution():
    edges = np.linspace(-6, 6, 81)
    x, y = np.meshgrid(types.midpoints(edges), types.midpoints(edges))
    basin = types.Basin.enclosed(edges, edges, np.zeros_like(x), np.ones(x.shape, bool))
    initial = np.interp(x + y, [-0.01, 0.01], [1.0, 0.1])
    final = advance(basin, at_rest(initial), 0, 1, manning=0)
    exact = exact_dam_break(np.diag(x) * np.sqrt(2), 0.1)
    assert np.abs(np.diag(final.h) - exact).mean() < 0.02


def test_swapping_x_and_y_mirrors_the_flow():
    basin = rugged_basin()
    mirrored = types.Basin.enclosed(basin.y_v, basin.x_u, basin.bed.T, basin.wet.T)
    depth = np.full(basin.bed.shape, 0.1)
    one, other = advance(basin, at_rest(depth), 0, 0.3), advance(mirrored, at_rest(depth.T), 0, 0.3)
    np.testing.assert_allclose(other.h.T, one.h, atol=1e-10)
    np.testing.assert_allclose(other.v.T, one.u, atol=1e-10)


def test_flow_down_a_slope_reaches_mannings_velocity():
    basin, x = channel(200, 2000)
    final = advance(basin._replace(bed=-0.01 * x[None]), at_rest(np.full((1, 200), 0.05)), 0, 60, dt=1, manning=0.03)
    assert final.u[0, 100] == pytest.approx(0.05 ** (2 / 3) * np.sqrt(0.01) / 0.03, rel=1e-4)


def test_the_tank_sloshes_with_merians_period():
    basin, state = make_basin.build(DEFAULTS | {"basin": "tank", "tilt_x": 0.001})
    period = 2 / np.sqrt(G * DEFAULTS["tank_depth"])
    lever = types.midpoints(basin.x_u) - 0.5
    for share, expected in ((0.25, 0), (0.5, -1), (1, 1)):
        final = advance(basin, state, 0, share * period, dt=0.02, theta=0.5, manning=0)
        assert (final.h * lever).sum() / (state.h * lever).sum() == pytest.approx(expected, abs=0.01)


def test_still_water_over_an_uneven_and_partly_dry_bed_stays_still():
    basin = rugged_basin()
    depth = np.maximum(-basin.bed, 0) * basin.wet
    final = advance(basin, at_rest(depth), 0, 20, manning=0)
    np.testing.assert_allclose(final.h, depth, rtol=0, atol=1e-13)
    assert max(np.abs(final.u).max(), np.abs(final.v).max()) < 1e-12


def test_a_closed_basin_keeps_its_volume_while_it_floods_and_dries():
    basin = rugged_basin()
    depth = np.where(np.arange(20) < 6, 0.3 - basin.bed, 0)
    final = advance(basin, at_rest(depth), 0, 10)
    assert final.h[:, -1].max() > 0.01
    assert final.h[:, :6].min() < 1e-3
    assert final.h.min() >= 0
    assert not final.h[~basin.wet].any()
    assert final.h.sum() == pytest.approx(depth.sum(), rel=1e-13)


@pytest.mark.parametrize("end", [0, -1])
def test_an_open_end_drains_like_a_broken_dam(end):
    basin, _ = channel(800, 20)
    basin.wet_u[0, end] = True
    final = advance(basin, at_rest(np.ones((1, 800))), 0, 3, manning=0)
    assert (1 - final.h).mean() * 20 == pytest.approx(8 / 27 * np.sqrt(G) * 3, rel=0.03)


@pytest.mark.parametrize(
    ("depth_noise", "velocity_noise", "smoothing", "manning", "windows"),
    [(0.001, 0.05, 0, 0.01, 100), (0.001, 0.05, 3, 0.01, 100), (0.02, 0.5, 0, 0, 15)],
    ids=["white", "correlated", "violent and frictionless"],
)
def test_the_flume_survives_noise_in_every_window(depth_noise, velocity_noise, smoothing, manning, windows, substeps):
    random = np.random.default_rng(2)

    def noisy(field, std):
        noise = gaussian_filter(random.normal(size=field.shape), smoothing)
        return field + std * noise / noise.std()

    basin, state = make_basin.build(DEFAULTS)
    times = np.cumsum([0, *random.choice([0.001, 0.04, 0.13, 0.31], windows)])
    for start, end in pairwise(times):
        depth = np.maximum(noisy(state.h, depth_noise), 0) * basin.wet
        handed = types.State(depth, noisy(state.u, velocity_noise), noisy(state.v, velocity_noise))
        state = advance(basin, handed, start, end, manning=manning)
        assert state.h.min() >= 0
        assert state.h.sum() <= depth.sum() * (1 + 1e-13)
        assert max(np.abs(state.u).max(), np.abs(state.v).max()) < 2.5 + 5 * velocity_noise
    assert len(substeps) < times[-1] * (40 + 200 * velocity_noise)


def test_a_wild_velocity_on_a_film_does_not_hold_the_step_down(substeps):
    basin, _ = channel(20, 2)
    state = at_rest(np.full((1, 20), 1e-4))
    state.u[0, 10] = 1000
    final = advance(basin, state, 0, 1)
    assert np.abs(final.u).max() < 0.1
    assert len(substeps) < 50


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [(0.05, 0.35, [0.053, 0.103, 0.103, 0.041]), (0.11, 0.111, [0.001]), (0.309, 0.515, [0.103, 0.103])],
)
def test_steps_end_on_multiples_of_dt_and_on_the_windows_end(start, end, expected):
    assert stepping.step_lengths(start, end, 0.103) == pytest.approx(expected)


@pytest.mark.parametrize("cut", [0.309, 3 * 0.103, 0.721, 7 * 0.103, 0.927])
def test_a_run_in_two_halves_equals_a_run_in_one_bit_for_bit(folder, cut):
    whole, halves = run_windows([0.02, 1.1]), run_windows([0.02, cut, 1.1])
    assert np.abs(whole["v"]).max() > 0.01
    for name, values in whole.items():
        assert halves[name].tobytes() == values.tobytes(), name


def test_the_scripts_run_as_programs_and_land_on_the_end(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    subprocess.run([sys.executable, ADAPTER / "make_basin.py", json.dumps(DEFAULTS | {"basin": "tank"})], check=True)
    write_settings(0.0046468, 0.1 + 0.2)
    subprocess.run([sys.executable, ADAPTER / "model.py", "settings.json"], check=True)
    with Dataset("final.nc") as final:
        assert final.file_format == "NETCDF3_64BIT_OFFSET"
        assert final["time"][...] == 0.1 + 0.2
        assert final["h"].shape == (11, 26)
        assert final["u"][5, 13] < 0


def test_a_manning_field_overrides_the_setting_and_is_handed_on(folder):
    with Dataset("initial.nc", "a") as initial:
        initial.createVariable("manning", "f8", ("y", "x"))[...] = 0.05
    by_field = run_windows([0, 0.206, 0.412])
    np.testing.assert_allclose(by_field["h"], run_windows([0, 0.412], manning=0.05)["h"], atol=1e-14)
    assert np.abs(by_field["h"] - run_windows([0, 0.412])["h"]).max() > 1e-3


def test_missing_values_in_walls_are_ignored(folder):
    with Dataset("initial.nc", "a") as initial:
        initial["h"][0] = np.ma.masked
        initial["u"][0] = np.nan
    np.testing.assert_array_equal(run_windows([0, 0.2])["h"], run_windows([0, 0.2])["h"])


@pytest.mark.parametrize(
    ("path", "name", "index", "value", "message"),
    [
        ("initial.nc", "h", (5, 5), np.nan, "initial.nc: 'h' has missing"),
        ("grid.nc", "x_u", 5, 0.55, "grid.nc: 'x_u' must be .* evenly spaced"),
        ("grid.nc", "wet", ..., 0, "no room for water"),
    ],
)
def test_a_bad_file_is_refused_by_name(folder, path, name, index, value, message):
    with Dataset(path, "a") as file:
        file[name][index] = value
    with pytest.raises(SystemExit, match=message):
        run_windows([0, 0.1])
    assert not Path("final.nc").exists()


def test_a_restart_from_another_grid_is_refused(folder):
    files.write_state(Path("initial.nc"), *make_basin.build(DEFAULTS | {"basin": "tank"}), time=0)
    with pytest.raises(SystemExit, match=r"\(11, 26\), but the grid needs \(30, 171\)"):
        run_windows([0, 0.1])


@pytest.mark.parametrize(("name", "value"), [("dt", 0), ("theta", 0.3), ("courant", 2), ("manning", "rough")])
def test_a_bad_setting_is_refused_by_name(folder, name, value):
    with pytest.raises(SystemExit, match=f"the setting '{name}' must be"):
        run_windows([0, 0.1], **{name: value})


def test_an_unknown_basin_lists_the_known_ones():
    with pytest.raises(SystemExit, match="flume, tank"):
        make_basin.main(['{"basin": "lake"}'])


def test_every_gauge_lies_among_wet_cell_centres():
    basin, _ = make_basin.build(DEFAULTS)
    wetness = RegularGridInterpolator((types.midpoints(basin.x_u), types.midpoints(basin.y_v)), basin.wet.T * 1.0)
    assert wetness([*GAUGES.values(), (16.0, 0.7)]) == pytest.approx(1)


@pytest.mark.skipif(not READINGS.is_dir(), reason=f"the flume's real readings are not in {READINGS}")
def test_the_free_run_follows_the_real_gauges():
    basin, state = make_basin.build(DEFAULTS)
    times, depths = np.arange(607) * DEFAULTS["dt"], [state.h]
    for start, end in pairwise(times):
        state = advance(basin, state, start, end)
        depths.append(state.h)
    modelled = RegularGridInterpolator((times, types.midpoints(basin.y_v), types.midpoints(basin.x_u)), depths)

    errors = []
    for gauge, (x, y) in GAUGES.items():
        time, depth = np.loadtxt(READINGS / f"loc{gauge}.txt", unpack=True)
        # Exact zeros are padding, not readings.
        real = (time > 0) & (time <= 62.4) & (depth != 0)
        errors.extend(modelled((time[real], y, x)) - depth[real])
    assert len(errors) == 315
    assert np.sqrt(np.mean(np.square(errors))) <= 0.0065
