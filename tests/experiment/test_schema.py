import json
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from jsonschema import Draft7Validator
from support import ROOT

from dacoupler.cli import starting
from dacoupler.errors import InputError
from dacoupler.experiment import load_experiment
from dacoupler.experiment.bundled import bundled_adapters, examples
from dacoupler.experiment.document import read_document
from dacoupler.experiment.schema import adapter_schema, experiment_schema

EXPERIMENT, ADAPTER = Draft7Validator(experiment_schema()), Draft7Validator(adapter_schema())


def complaints(validator, path):
    return [error.message for error in validator.iter_errors(read_document(Path(path)).data)]


def written(text):
    model = "" if text.startswith("model:") else "model: {adapter: estuary}\n"
    Path("experiment.yaml").write_text(f"{model}{text}\n")
    return "experiment.yaml"


def test_both_schemas_are_valid_and_every_key_has_a_description():
    def undescribed(schema):
        if isinstance(schema, dict):
            yield from (key for key, forms in schema.get("properties", {}).items() if not forms.get("description"))
            schema = [each for key, each in schema.items() if key != "if"]
        for each in schema if isinstance(schema, list) else ():
            yield from undescribed(each)

    for schema in (EXPERIMENT.schema, ADAPTER.schema):
        Draft7Validator.check_schema(schema)
        assert not list(undescribed(schema))


def test_every_bundled_file_is_valid():
    found = {name: complaints(EXPERIMENT, path) for name, path in examples().items()}
    found |= {name: complaints(ADAPTER, folder / "adapter.yaml") for name, folder in bundled_adapters().items()}
    assert len(found) > 10
    assert not {name: messages for name, messages in found.items() if messages}


@pytest.mark.parametrize(
    "text",
    [
        "model: {state: h, coordinates: x, vertical: z, mask: wet, levels: two, time: false, history: his.nc}",
        "model: {state: [h, u], coordinates: [x, y], time: clock, copy: a.txt, link: [b.txt], error_text: FATAL}",
        "model: {state: {h: , u: {also: u0}}, coordinates: {x: xc, y: {dimension: j}}, command: [m, 4], env: {N: 1}}",
        "model: {adapter: estuary, settings: , restart: [{reads: a, writes: b}], backward: true}",
        "scheme: etkf",
        "scheme: {solver: lbfgs, inflation: adaptive}",
        "scheme: {name: 4dvar, step: 1e-3}",
        "launcher: slurm",
        "twin:",
        "twin: true",
        "ensemble:\n  spread:\n  size: 3\nparameters:",
        "model_error: {h: {std: {variable: sigma}}}",
        "observations: {variable: h, error: 1, depth: surface, withhold: 7, footprint: [1, 2, 1], interpolate: pchip}",
        "time: {start: 2020-01-01, end: observations, every: observations}",
        "forecasts: {every_cycles: 2, leads: 1h}",
        "bench: {seeds: 3, withhold: each, schemes: [enkf, {name: etkf, inflation: 1.1, label: A}], sweep: {a.b: 1}}",
    ],
)
def test_a_shorthand_suits_both_the_loader_and_the_schema(text):
    load_experiment(written(text), runnable=False)
    assert not complaints(EXPERIMENT, "experiment.yaml")


@pytest.mark.parametrize(
    "text",
    [
        "ensembel: {size: 3}",
        "ensemble: {sise: 3}",
        "ensemble: {size: 1}",
        "model: {state: {h: {minimum: 0}}}",
        "model: {state: h, command: ./model input}",
        "model_error: {h: {std: 1, lenght: 3}}",
        "parameters: {surge: {std: 1, relaxation: 2}}",
        "observations: [{variable: h, error: 1, witheld: A}]",
        "observations: [{error: 1}]",
        "scheme: vnekf",
        "scheme: {name: etkf, solver: lbfgs}",
        "scheme: {name: etkf, relaxation: 2}",
        "scheme: {localization: {raduis: 3}}",
        "launcher: {name: slurm, wall_time: 1h}",
        "time: {start: 0, end: 1}",
    ],
)
def test_a_mistake_suits_neither(text):
    with pytest.raises(InputError):
        load_experiment(written(text), runnable=False)
    assert complaints(EXPERIMENT, "experiment.yaml")


def test_a_misspelt_key_of_an_adapter_is_invalid():
    assert ADAPTER.is_valid({"script": "model.py"})
    assert not ADAPTER.is_valid({"scirpt": "model.py"})


def test_init_points_an_editor_to_the_schema_that_the_command_prints():
    assert CliRunner().invoke(starting.init, ["lorenz95", "demo"]).exit_code == 0
    first_line = Path("demo/experiment.yaml").read_text().splitlines()[0]
    beside = Path("demo", first_line.removeprefix("# yaml-language-server: $schema="))
    assert json.loads(beside.read_text()) == json.loads(CliRunner().invoke(starting.schema).stdout) == EXPERIMENT.schema


def test_the_reference_is_current():
    subprocess.run([sys.executable, ROOT / "tools" / "write-reference", "reference.md"], check=True)
    assert Path("reference.md").read_bytes() == (ROOT / "docs/reference.md").read_bytes(), "run tools/write-reference"
