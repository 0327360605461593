from pathlib import Path

import pytest

from dacoupler.errors import InputError
from dacoupler.experiment import load_experiment


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("model: {state: h}\n# Pyhäjärvi\n".encode() + b"# \xe9\n", "experiment.yaml:3: the file is UTF-8, but"),
        (b"```yaml\nmodel: {state: h}\n```\n", "experiment.yaml:1: .*Remove the lines of ```"),
    ],
)
def test_what_pasting_does_to_an_experiment_is_named(content, message):
    Path("experiment.yaml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_experiment("experiment.yaml", runnable=False)


def test_a_rule_of_dashes_is_still_windows_1252():
    Path("experiment.yaml").write_bytes("# ————————\nmodel: {state: Töölö}\n".encode("cp1252"))
    assert list(load_experiment("experiment.yaml", runnable=False).model.state) == ["Töölö"]
