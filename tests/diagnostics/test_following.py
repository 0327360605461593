"""Advice helps when it is followed. benchmarks/advice.py runs every fault in every dimension, on more seeds."""

from pathlib import Path

import numpy as np
import pytest
from advice import FAULTS, followed, write_twin
from support import cli

from dacoupler.diagnostics.advice import advice_from
from dacoupler.experiment import load_experiment
from dacoupler.observations.table import Observations, Status

CASES = [
    (name, 1 + index % 3)
    for index, name in enumerate(FAULTS)
    if name not in ("none", "hundredths", "small model error")
]


@pytest.mark.parametrize(("name", "dimensions"), [*CASES, ("reach", 3)])
def test_following_it_brings_the_analysis_nearer_to_the_truth(name, dimensions):
    kinds, before, after = followed(Path(), FAULTS[name], dimensions, seed=201)
    assert FAULTS[name].kind in kinds
    assert after < 0.95 * before


def test_harm_is_said_first_with_its_place_and_what_is_set_is_not_advised_again():
    write_twin(Path(), FAULTS["reach"], 3, seed=202)
    changes = ["model_error.temp={std: 0.2, length: 30}", "scheme.localization.vertical=3m", "time.end=6"]
    said = cli("run", "experiment.yaml", *(f"--set={each}" for each in changes)).stderr
    first = next(line for line in said.splitlines() if line.startswith("Warning"))
    assert "worse than the free run at the withheld readings (S10, S8, S9; 7 m deep)" in first
    assert ("model_error.temp.layers" in first, "localization" in said, "biased" in said) == (True, False, False)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda level: level + 2.3, "about 2.3 above"),
        (lambda level: level * 3.281, "from m to ft"),
        (lambda level: level / 100, "100 times smaller"),
        (lambda level: level + 273.15, "kelvin"),
        (lambda level: level + 1.5 * np.sin(np.arange(60) / 19) ** 2, None),
        (lambda level: np.roll(level, 2), None),
    ],
)
def test_a_datum_or_a_unit_is_told_from_a_model_that_is_wrong(change, words):
    write_twin(Path(), FAULTS["none"], 1, seed=0)
    tide = np.sin(np.arange(60) / 2)
    value = change(tide + 0.05 * np.random.default_rng(0).standard_normal(60))
    outcome = {"free": tide, "forecast": value + 0.01, "analysis": value}
    table = Observations.of(
        np.arange(60.0), {}, value=value, error=0.02, variable="temp", status=Status.ASSIMILATED, outcome=outcome
    )
    advice = advice_from(load_experiment("experiment.yaml"), table, [{"time": 60, "assimilated": 60}])
    assert [(each.kind, words in each.text) for each in advice] == [("offset", True)] * bool(words)
