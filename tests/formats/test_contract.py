"""What every format must do."""

from pathlib import Path

import numpy as np
import pytest
from formats.writers import WRITERS
from support import cli, kalman, load, run, write_csv, write_yaml

from dacoupler.analysis import fields
from dacoupler.cycle.standalone import analyze_files
from dacoupler.errors import InputError
from dacoupler.experiment import load_experiment
from dacoupler.formats.registry import open_file
from dacoupler.formats.spec import FileSpec
from dacoupler.report import write_report
from dacoupler.schemes.registry import SCHEMES
from dacoupler.wizard.check import Verdict, check_experiment

every_format = pytest.mark.parametrize("name", WRITERS)
MEMBERS = np.random.default_rng(0).standard_normal((5, 3, 4))
MEMBERS[:, 2, 3] = 0  # land
LAND = {"variable": "h", "land": 0}


def experiment(name, time=0.0, **sections):
    Path("in").mkdir(exist_ok=True)
    for index, h in enumerate(MEMBERS):
        WRITERS[name].write(f"in/m{index}", h, time)
    write_csv([{"time": t, "x": 15, "y": 1, "value": 1.5} for t in (1, 2)])
    model = {
        "script": str(Path(__file__).with_name("model.py")),
        "args": [name, "{{ end }}", "{{ settings.drift }}"],
        "restart": {"reads": "in", "writes": "out", **WRITERS[name].keys},
        "settings": {"drift": 0.1},
        "state": {"h": {"mask": LAND}},
        "backward": True,
    }
    content = {"model": model, "observations": {"file": "obs.csv", "variable": "h", "error": 0.3}, "scheme": "etkf"}
    content |= {"time": {"start": 0, "end": 2, "every": 1}, "ensemble": {"initial": "in/m*"}}
    return write_yaml(content | sections)


@every_format
@pytest.mark.parametrize("in_blocks", [False, True])
def test_one_ensemble_gets_the_kalman_analysis_and_nothing_else_changes(name, in_blocks, monkeypatch):
    monkeypatch.setattr(fields, "BLOCK_VALUES", 1 if in_blocks else fields.BLOCK_VALUES)
    analyze_files(load_experiment(experiment(name, 1.0)), "1", ["in/m*"], Path("out"), jobs=1)
    prior, operator = MEMBERS.reshape(5, 12), np.eye(12)[[5, 6]].mean(axis=0, keepdims=True)
    step, covariance = kalman(np.cov(prior.T), operator, [0.3], 1.5 - operator @ prior.mean(axis=0))
    analyzed = np.array([WRITERS[name].read(f"out/m{index}") for index in range(5)])
    np.testing.assert_allclose(analyzed.reshape(5, 12).mean(axis=0), prior.mean(axis=0) + step, atol=1e-12)
    np.testing.assert_allclose(np.cov(analyzed.reshape(5, 12).T), covariance, atol=1e-12)
    if name != "hdf5-compressed":  # The library puts a chunk that has grown where it likes.
        WRITERS[name].write("expected", analyzed[0], 1.0)
        assert Path("out/m0").read_bytes() == Path("expected").read_bytes()


@every_format
def test_a_zero_increment_changes_no_byte(name):
    WRITERS[name].write("file", MEMBERS[0], 0.0)
    before = Path("file").read_bytes()
    with open_file(Path("file"), FileSpec(**WRITERS[name].keys).kind, writable=True) as file:
        np.testing.assert_array_equal(file["h"].decoded(), MEMBERS[0])
    assert Path("file").read_bytes() == before


@every_format
def test_a_member_that_is_cut_short_or_of_another_time_is_named(name):
    config = load_experiment(experiment(name, 1.0))
    Path("in/m3").write_bytes(Path("in/m3").read_bytes()[:-15])
    WRITERS[name].write("in/m4", MEMBERS[4], 7.0)
    with pytest.raises(InputError, match=r"(?s)in/m3.*in/m4 ends at 7 instead of 1"):
        analyze_files(config, "1", ["in/m*"], Path("out"))


@pytest.fixture(scope="module")
def in_netcdf(tmp_path_factory):
    found = {}

    def analysis(scheme):
        if scheme not in found:
            run(of_scheme("netcdf", scheme), out=(out := tmp_path_factory.mktemp("netcdf") / "run"))
            found[scheme] = load(out / "analysis.nc").h.values
        return found[scheme]

    return analysis


def of_scheme(name, scheme):
    parameters = {"drift": {"std": 0.3}} if scheme == "4dvar" else {}
    keys = {"name": scheme, **({"iterations": 2} if scheme in ("bfn", "4dvar", "ienks") else {})}
    keys |= {"members": "in/m*"} if scheme == "enoi" else {}
    return experiment(
        name, scheme=keys, model_error={"h": {"std": 0.2}}, parameters=parameters, output={"report": False}
    )


# Formats and schemes meet only in the one pass over the state, so each scheme takes one format in turn.
@pytest.mark.parametrize(("scheme", "name"), [*zip(SCHEMES, 2 * list(WRITERS)[1:], strict=False)])
def test_a_resumed_run_equals_that_in_netcdf_and_has_a_report(scheme, name, in_netcdf):
    expected, config = in_netcdf(scheme), of_scheme(name, scheme)
    run(config, "time.end=1")
    run(config)
    np.testing.assert_allclose(load("run/analysis.nc").h, expected, atol=1e-9)
    assert "Fields" in write_report(Path("run")).read_text()


@pytest.mark.parametrize("name", ["hdf5-compressed", "npz", "namelist", "text", "fortran-big"])
def test_check_passes_and_a_draft_finds_the_state(name):
    findings = list(check_experiment(load_experiment(experiment(name, time=0.0)), jobs=1))
    assert "It responds to a change in h." in [each.text for each in findings if each.verdict is Verdict.OK]
    done = cli("init", "--from", "in/m0", "draft")
    shown = {"text": "line_4: {line: 4}", "fortran-big": 'record_3: {record: 3, type: ">f8"}', "namelist": "STATE/H"}
    assert shown.get(name, "does not name the axes") in done.stdout, done.stderr
    assert load_experiment("draft/experiment.yaml").model.state


def test_coordinates_are_found_on_a_square_grid_and_a_lone_array_is_the_state():
    write_csv([{"time": 1, "x": 10, "y": 5, "value": 0}])
    source = {"file": "obs.csv", "variable": "h", "error": 1}
    for index in (0, 1):
        np.savez(f"m{index}.npz", h=np.array([[1, 2], [3, 4.0]]) + index, x=[0, 10.0], y=[5, 6.0])
        np.save(f"m{index}.npy", np.arange(12.0) + index)
    model = {"state": "h", "restart": {"variables": {"h": {"dimensions": ["y", "x"]}}}}
    line = {"state": "h", "coordinates": {"x": {"dimension": "dim_12"}}}
    for ending, keys, expected in (("npz", model, 2.5), ("npy", line, 10.5)):
        experiment = load_experiment(write_yaml({"model": keys, "observations": source}), runnable=False)
        analyze_files(experiment, "1", [f"m?.{ending}"], Path(ending))
        assert load(f"{ending}/observations.nc").forecast.item() == expected
