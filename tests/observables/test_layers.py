"""Layers that differ from member to member, time levels that rotate, and ghost cells."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from support import analyze, load, members_of, setting_for, write_csv, write_yaml

from dacoupler.cycle.standalone import analyze_files
from dacoupler.errors import InputError
from dacoupler.experiment import load_experiment
from dacoupler.state.halos import doubts_about_ghosts
from dacoupler.state.restart import OpenRestarts

FILL = {"_FillValue": -999.0}


def padded(values):
    return np.pad(np.array(values, float), (0, 7 - len(values)), constant_values=-999)


def test_each_member_is_observed_at_its_own_depths_also_in_a_column_without_records():
    depths = [np.array([5, 20, 60.0]) * factor for factor in (0.7, 1, 1.3)]
    members = [{"z": ("z", each, {"units": "m", "positive": "down"}), "t": ("z", 2 * each)} for each in depths]
    analyze(members, {"state": ["t"], "time": False}, [{"time": 1, "depth": 15, "value": 31}])
    found = load("out/observations.nc")
    assert (found.forecast.item(), found.forecast_spread.item()) == pytest.approx((30, 0))


@pytest.mark.parametrize("marks", ["middle", "top", "bottom", "thickness"])
def test_remapped_members_get_the_increment_at_their_own_layers_and_keep_their_fine_structure(marks):
    edges = [np.array(each, float) for each in ([0, 1, 4, 10], [0, 2, 3, 5, 8, 10], [0, 1, 2, 3, 4.5, 7, 10])]
    middles = [(each[1:] + each[:-1]) / 2 for each in edges]
    levels = {
        "middle": middles,
        "top": [10 - each[:-1] for each in edges],
        "bottom": [each[1:] for each in edges],
        "thickness": list(map(np.diff, edges)),
    }[marks]
    profiles = [20 - each + offset for each, offset in zip(middles, (-1, 0, 1), strict=True)]
    members = [
        {"e": ("k", padded(e), FILL), "temp": ("k", padded(t), FILL)} for e, t in zip(levels, profiles, strict=True)
    ]
    vertical = {"variable": "e", "marks": marks, "remap": "0.5m"}
    vertical |= {"top": "first"} if marks == "thickness" else {"positive": "up" if marks == "top" else "down"}
    analyze(
        members,
        {"state": ["temp"], "vertical": vertical},
        [{"time": 1, "depth": 4.2, "value": 17.8}],
        source={"error": 1},
        scheme="etkf",
    )
    found = load("out/observations.nc")
    assert (found.forecast.item(), found.forecast_spread.item(), found.analysis.item()) == pytest.approx(
        (15.8, 1, 16.8)
    )
    for analyzed, before, depths, offset in zip(members_of("out", "temp"), profiles, middles, (-1, 0, 1), strict=True):
        inside = (depths >= 1) & (depths <= 7)
        np.testing.assert_allclose((analyzed[: len(before)] - before)[inside], 1 + offset * (0.5**0.5 - 1))
        assert (analyzed[len(before) :] == -999).all()
    assert load("out/analysis.nc").temp.sel(depth=3).item() == pytest.approx(18)


def with_ghosts(inner):
    """Periodic along x, and walls of zeros along y."""
    return np.pad(np.pad(inner, [(2, 2), (0, 0), (0, 0)], "wrap"), [(0, 0), (2, 2), (0, 0)])


def rotating(counted_from, **keys):
    """Plain HDF5 without dimensions or coordinates: compressed, with land as 0 and three levels that rotate."""
    inner = np.random.default_rng(2).uniform(5, 9, (4, 5, 3, 3))
    inner[:, 1, 1] = 0
    for index, values in enumerate(inner):
        with h5py.File(f"m{index}.h5", "w") as file:
            file.create_dataset("core/temp", data=with_ghosts(values), compression="gzip")
            file["core/tau"] = index % 3 + counted_from
    write_csv(
        [{"time": 1, "x": x, "y": 2, "value": 10} for x in (2, 6.5, 20)] + [{"time": 1, "x": 3, "y": 0, "value": 1}]
    )
    model = {
        "restart": {"variables": {"core/temp": {"dimensions": ["x", "y", "level"]}}},
        "state": {"core/temp": {"mask": {"variable": "core/temp", "land": 0}}},
        "levels": {"dimension": "level", "current": "core/tau", **keys},
        "halo": {"x": 2, "y": 2},
        "periodic": {"x": 5},
    }
    source = {"file": "obs.csv", "variable": "core/temp", "error": 0.5}
    experiment = load_experiment(write_yaml({"model": model, "observations": source, "scheme": "etkf"}), runnable=False)
    analyze_files(experiment, "1", ["m?.h5"], Path("out"))
    return inner


@pytest.mark.parametrize("first", [0, 1])
def test_the_newest_level_is_observed_and_ghost_cells_stay_copies(first):
    inner = rotating(first, first=first)
    newest, found = (
        np.array([each[..., index % 3] for index, each in enumerate(inner)]).mean(axis=0),
        load("out/observations.nc"),
    )
    by_x = dict(zip(found.x.values, found.forecast.values, strict=True))
    np.testing.assert_allclose(
        [by_x[x] for x in (2, 6.5, 20, 3)], [newest[0, 0], newest[[0, 4], 0].mean(), newest[3, 0], np.nan]
    )
    for index, before in enumerate(inner):
        with h5py.File(f"out/m{index}.h5") as file:
            after = file["core/temp"][...]
        increment = after[2:-2, 2:-2] - before
        np.testing.assert_array_equal(after, with_ghosts(after[2:-2, 2:-2]))
        np.testing.assert_allclose(increment, increment[..., :1].repeat(3, axis=2), atol=1e-12)
        assert np.count_nonzero(increment[..., 0]) == 14


def test_a_level_that_counts_from_one_is_not_guessed_at():
    with pytest.raises(InputError, match="say `first: 1`"):
        rotating(1)


@pytest.mark.parametrize("scheme", ["etkf", "3dvar"])
def test_a_reduction_of_a_remapped_variable_is_over_each_members_own_column(scheme):
    sizes = [[1, 3, 6], [2, 1, 2, 3], [1, 1, 2, 4, 1]][: 1 if scheme == "3dvar" else None]
    members = [{"e": ("k", padded(each), FILL), "temp": ("k", padded(np.add(each, 1)), FILL)} for each in sizes]
    vertical = {"variable": "e", "marks": "thickness", "top": "first", "remap": "0.5m"}
    model = {
        "state": ["temp"],
        "vertical": vertical,
        "derived": {"twice": "2 * temp", "heat": "integral(twice, depth)"},
    }
    sections = {"model_error": {"temp": {"std": 1, "layers": 2}}} if scheme == "3dvar" else {}
    analyze(
        members,
        model,
        [{"time": 1, "value": 80}],
        source={"variable": "heat", "error": 0.01},
        scheme=scheme,
        **sections,
    )
    found = load("out/observations.nc")
    assert found.forecast.item() == pytest.approx(np.mean([2 * np.dot(each, np.add(each, 1)) for each in sizes]))
    if scheme == "3dvar":
        assert 2 * members_of("out", "temp")[0, :3] @ sizes[0] == pytest.approx(80, abs=1e-3)


@pytest.mark.parametrize("remap", [{"remap": "0.5m"}, {}])
def test_the_reported_analysis_is_what_the_files_hold_on_their_own_layers(remap):
    generator = np.random.default_rng(0)
    depths = np.sort(generator.uniform(0, 10, (6, 4)), axis=1)
    depths[:, 0], depths[:, -1] = 0, 10
    temperatures = generator.uniform(5, 15, depths.shape)
    members = [{"z": ("k", z), "temp": ("k", t)} for z, t in zip(depths, temperatures, strict=True)]
    readings = [{"time": 1, "depth": depth, "value": 12} for depth in (1.3, 4.1, 8.8)]
    model = {"state": ["temp"], "vertical": {"variable": "z", "positive": "down", **remap}}
    analyze(members, model, readings, source={"error": 0.3}, scheme="etkf")

    def in_files(wanted):
        return np.array([np.interp(wanted, z, t) for z, t in zip(depths, members_of("out", "temp"), strict=True)])

    found = load("out/observations.nc")
    np.testing.assert_allclose(found.analysis, in_files(found.depth).mean(axis=0))
    np.testing.assert_allclose(found.spread, in_files(found.depth).std(axis=0, ddof=1))
    if remap:
        field = load("out/analysis.nc").temp.squeeze()
        np.testing.assert_allclose(field, in_files(field.depth).mean(axis=0))


def ghosts_after(lines, **model):
    members = [{"x": ("x", np.arange(7.0)), "h": ("x", each)} for each in lines]
    sections = {"scheme": "3dvar", "model_error": {"h": {"std": 1, "length": 2}}}
    analyze(members, {"state": ["h"], "halo": {"x": 1}, **model}, [{"time": 1, "x": 2, "value": 20}], **sections)
    return members_of("out", "h")[0]


def test_ghost_cells_that_mirror_about_the_edge_go_on_doing_so():
    after = ghosts_after([np.pad([1.0, 2, 3, 4, 5], 1, "reflect")])
    assert (after[0] > 10, after[[0, -1]].tolist()) == (True, after[[2, -3]].tolist())


def test_ghost_cells_of_an_even_field_are_in_doubt_until_the_model_says_what_they_are():
    setting = setting_for({"x": ("x", np.arange(7.0)), "h": ("x", np.full(7, 10.0))}, {"halo": {"x": 1}})
    with OpenRestarts(setting.layout.formats) as files:
        assert len([*doubts_about_ghosts(setting.layout.fields.values(), files, setting.sample)]) == 1
    after = ghosts_after([np.full(7, 10.0)], fixed_halo=True)
    assert (after[[0, -1]].tolist(), after[1] > 15) == ([10, 10], True)
