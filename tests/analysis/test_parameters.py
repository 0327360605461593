import numpy as np
import pytest

from dacoupler.analysis.parameters import drifted, first_values
from dacoupler.covariance.streams import Streams
from dacoupler.experiment.sections import Parameter


def test_an_ar1_parameter_keeps_its_variance_and_forgets_at_its_timescale():
    specs = {"surge": Parameter(std=0.5, timescale=6), "depth": Parameter(std=2, min=19)}
    settings, members = {"surge": 1, "depth": 20}, [*map(str, range(20_000)), "central"]
    before = first_values(specs, settings, members, Streams((0,)))
    assert before["central"] == settings
    before["central"]["surge"] = 3
    after = drifted(before, specs, settings, 2, Streams((1,)))
    old, new = (np.array([values[name]["surge"] for name in members[:-1]]) for values in (before, after))
    assert (new.mean(), new.std(), np.corrcoef(old, new)[0, 1]) == pytest.approx((1, 0.5, np.exp(-1 / 3)), abs=0.015)
    assert after["central"]["surge"] == pytest.approx(1 + 2 * np.exp(-1 / 3))
    assert [after[name]["depth"] for name in members] == [before[name]["depth"] for name in members]
    assert min(values["depth"] for values in before.values()) == 19
