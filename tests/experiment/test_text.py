from pathlib import Path

import pytest

from dacoupler.adapter.templates import render
from dacoupler.errors import InputError
from dacoupler.experiment import load_experiment
from dacoupler.experiment.document import parse_document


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


def test_arguments_and_stations_keep_their_spelling():
    text = "model: {args: [2.10, 1e3], env: {V: 3.10}, settings: {station: 1.10}}\nobservations: [{withhold: [1.10]}]"
    data = parse_document(text, "experiment.yaml", Path()).data
    assert data["model"] == {"args": ["2.10", "1e3"], "env": {"V": "3.10"}, "settings": {"station": 1.1}}
    assert data["observations"] == [{"withhold": ["1.10"]}]


def test_a_shell_script_may_count_with_a_hash():
    assert render("n=${#a[@]} {# why #}{% raw %}${#b}{% endraw %}", {}) == "n=${#a[@]} ${#b}"
