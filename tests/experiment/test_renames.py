import json
from pathlib import Path

import pytest
from linear.problem import linear
from support import assert_same_results, run

from dacoupler.cycle.naming import _decisive
from dacoupler.errors import InputError
from dacoupler.experiment import load_experiment

SPELLINGS = ["damping", "relaxation"]


def damped(**keys):
    return linear("etkf", parameters={"drift": {"std": 1, **keys}})


@pytest.mark.parametrize("in_file", SPELLINGS)
@pytest.mark.parametrize("changed", SPELLINGS)
def test_either_name_of_damping_sets_it_overrides_it_and_removes_it(in_file, changed):
    config, key = damped(**{in_file: 0.5}), f"parameters.drift.{changed}"
    for overrides, expected in (([], 0.5), ([f"{key}=0.2"], 0.2), ([f"{key}="], 1)):
        parameter = load_experiment(config, overrides).parameters["drift"]
        assert parameter.damping == parameter.relaxation == expected


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"damping": 0.5, "relaxation": 0.5}, "former name of `damping`"), ({"relaxation": 2}, "drift.relaxation: ")],
)
def test_mistakes_are_named_as_they_were_written(keys, message):
    with pytest.raises(InputError, match=message):
        load_experiment(damped(**keys))


def test_a_run_that_was_started_under_the_former_name_goes_on_with_the_same_value_only():
    run(damped(relaxation=0.5), out="whole")
    run(damped(relaxation=0.5), "time.end=1")
    path = Path("run/cycles/000001/checkpoint.json")
    path.write_text(json.dumps(json.loads(path.read_text())).replace('"damping"', '"relaxation"'))
    with pytest.raises(InputError, match=r"drift.damping: this was 0.5"):
        run(damped(damping=0.6))
    run(damped(damping=0.5))
    assert_same_results("whole", "run")


def test_a_bench_names_its_runs_by_the_former_name():
    keys = load_experiment(damped(damping=0.5)).resolved(defaults=False)
    assert _decisive(keys, ())["parameters"] == {"drift": {"std": 1, "relaxation": 0.5}}
