import shutil

import pytest
from support import cli, real_data, toy, write_csv

from dacoupler.control.check import Verdict, check_experiment
from dacoupler.experiment import load_experiment
from dacoupler.experiment.bundled import examples


def with_fault(fault):
    settings = {"fault": fault, "member": "all", "cycle": "all"}
    return toy(model={"settings": settings}, parameters={"drift": {"std": 0.1}}, ensemble={"spread": {"h": {"std": 3}}})


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("ignore restart", "ignores its restart"),
        ("inexact", "restarts inexactly"),
        ("ignore drift", "ignores the parameter drift"),
        ("fragile", "does not survive a perturbed state"),
        ("wrong time", "ends at 0.5 instead of 1"),
    ],
)
def test_the_fault_is_named_with_a_cure(fault, words):
    first = next(each for each in check_experiment(load_experiment(with_fault(fault))) if each.verdict != Verdict.OK)
    assert (first.verdict, words in first.text, bool(first.cure)) == (Verdict.FAILED, True, True)


def test_the_command_counts_the_observations_and_its_status_tells_the_verdict():
    config = with_fault("")
    write_csv([{"time": 1, "x": 2, "value": 1}, {"time": 1, "x": 99, "value": 1}])
    done = cli("check", config)
    assert done.returncode == 0
    assert "1 of 2 observations are usable; 1 outside grid" in done.stdout
    assert "4 cycles of 6 model runs" in done.stdout
    assert cli("check", with_fault("inexact")).returncode == 1


@pytest.mark.parametrize("name", examples())
def test_every_bundled_example_passes(name):
    experiment = load_experiment(examples()[name])
    if not all(map(shutil.which, experiment.model.requires)):
        pytest.skip("needs a Fortran compiler: apt-get install gfortran libnetcdff-dev")
    data = real_data("bellos" if "dam" in name else "scheldt") if experiment.data else None
    findings = list(check_experiment(experiment, data=data))
    assert [each.text for each in findings if each.verdict == Verdict.FAILED] == []
    assert len(findings) >= 6
