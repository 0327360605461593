"""Restarts are renamed, linked and staged beside their members, and none of that changes a result or loses a run."""

from pathlib import Path

import numpy as np
import pytest
from support import assert_same_results, load, raw, run, summary, toy

from dacoupler.ensemble import runner
from dacoupler.errors import InputError, RunError
from dacoupler.formats.disk import move_file
from dacoupler.report import write_report
from dacoupler.store import series

READ_ONLY = "model.restart.read_only=true"


@pytest.fixture(params=["in the coupler", "beside the member"])
def staged(request, monkeypatch):
    if request.param == "beside the member":
        monkeypatch.setattr(runner, "_LARGE_RESTART", 0)


def test_linked_inputs_and_errands_change_no_result(monkeypatch):
    run(toy(), out="plain")
    monkeypatch.setattr(runner, "_LARGE_RESTART", 0)
    run(toy(), READ_ONLY, "output.keep_cycles=true")
    assert_same_results("plain", "run")
    assert Path("run/members/000/in.nc").samefile("run/cycles/000003/ensemble/000/in.nc")
    assert not Path("run/members/000/out.nc").exists()


@pytest.mark.parametrize(("cycle", "kept"), [(1, 0), (3, 1)])
def test_a_model_that_changes_a_read_only_input_costs_a_cycle_and_not_the_run(staged, cycle, kept):
    run(toy(), out="plain")
    config = toy(model={"settings": {"fault": "spoil input", "cycle": cycle, "unless": str(Path("mended").absolute())}})
    with pytest.raises(RunError, match=f"member 001, cycle {cycle}: the model has changed in.nc. Remove `read_only`"):
        run(config, READ_ONLY)
    assert summary()["cycles"]["done"] == kept
    Path("mended").touch()
    run(config)
    assert_same_results("plain", "run")


@pytest.mark.parametrize(("fault", "words"), [("nan", "NaN"), ("crash", "exited with 1"), ("silent", "did not write")])
def test_a_fault_is_told_alike_wherever_it_is_found(staged, fault, words):
    with pytest.raises(RunError, match=f"member 001, cycle 2: .*{words}.*attempt 2"):
        run(toy(model={"settings": {"fault": fault}}))


def test_an_input_that_is_also_the_output_cannot_be_read_only():
    with pytest.raises(InputError, match="cannot be `read_only`"):
        run(toy(), READ_ONLY, "model.restart.writes=in.nc")


@pytest.mark.parametrize("kind", ["symlink_to", "hardlink_to"])
def test_a_forecast_with_another_name_is_copied_and_not_renamed(kind):
    Path("archive").write_text("precious")
    getattr(Path("forecast"), kind)("archive")
    move_file(Path("forecast"), Path("next"))
    Path("next").write_text("analyzed")
    assert Path("archive").read_text() == "precious"


def test_thinned_results_hold_every_third_cycle_also_after_a_resume():
    whole = run(toy(), "time.end=7", out="plain")
    run(toy(), "output.every_cycles=3", "time.end=4")
    assert run(toy(), "output.every_cycles=3", "time.end=7")["scores"] == whole["scores"]
    assert load("run/analysis.nc").equals(load("plain/analysis.nc").isel(time=[2, 5]))
    assert "missing or damaged" not in write_report(Path("run")).read_text()


def test_a_huge_variable_gets_a_file_without_the_limit_of_4_gib(monkeypatch):
    run(toy(), out="plain")
    monkeypatch.setattr(series, "_MOST_BYTES_OF_CDF2", 32)
    run(toy(), "time.end=2")
    run(toy())
    assert Path("run/analysis.nc").read_bytes().startswith(b"CDF\x05")
    assert np.array_equal(raw("run/analysis.nc", "h"), raw("plain/analysis.nc", "h"))
