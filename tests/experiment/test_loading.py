import hashlib
import http.server
import threading
from pathlib import Path

import pytest
from pydantic import ValidationError
from support import toy, write_yaml

from dacoupler.errors import InputError
from dacoupler.experiment import load_experiment
from dacoupler.experiment.bundled import examples
from dacoupler.experiment.data import data_folder
from dacoupler.experiment.sections import Data

FAULTY = """\
model:
  adapter: estuary
  settings: {dept: 20}
  retris: 2
time:
  start: 2013-12-05T00:00Z
  end: 2013-12-04T00:00Z
  every: 600
ensemble:
  size: 1
  seed: 1
  seed: 2
model_error: {hh: {std: -0.1}}
parameters:
  sruge: {std: 0.5}
observations:
  - file: nowhere.csv
    variable: H
scheme: {name: venkf, solver: lbfgs, localization: {radius: 40km}}
"""


def mistakes(text, *overrides):
    Path("e.yaml").write_text(text)
    with pytest.raises(InputError) as caught:
        load_experiment("e.yaml", overrides)
    return str(caught.value).splitlines()


def test_all_mistakes_come_at_once_with_line_and_cure():
    expected = [
        ("3: model.settings.dept", "Did you mean 'depth'?"),
        ("4: model.retris", "Did you mean 'retries'?"),
        ("7: time.end", "after the start"),
        ("8: time.every", "needs a unit"),
        ("10: ensemble.size", "greater than or equal to 2"),
        ("12: ensemble.seed", "also on line 11"),
        ("13: model_error.hh.std", "greater than or equal to 0"),
        ("13: model_error.hh", "Did you mean 'h'?"),
        ("15: parameters.sruge", "Did you mean 'surge'?"),
        ("17: observations[0].file", "no file"),
        ("18: observations[0].variable", "Did you mean 'h'?"),
        ("19: scheme", "cannot honour `localization`"),
    ]
    for line, (place, cure) in zip(mistakes(FAULTY), expected, strict=True):
        assert line.startswith(f"e.yaml:{place}: ")
        assert cure in line


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("scheme.name=vnkf", "Did you mean 'venkf'?"),
        ("scheme.inflaton=1", "Did you mean 'inflation'?"),
        ("scheme.iterations=5", "for `solver: lbfgs`"),
        ("scheme.localization.radius=far", "not a positive length"),
        ("model.adapter=estury", "Did you mean 'estuary'?"),
        ("model.command=./model in.nml", "list of arguments"),
        ("model.restart.reads=../in.nc", "inside the member's folder"),
        ("model.args=['{{ start']", "not a valid template"),
        ("model.state.h={min: 1, max: 0}", "less than `max`"),
        ("ensemble.size=true", "must be a number"),
        ("observations[0].stations={A: {x: far}}", "stations.A.x: this must be a number"),
        ("observations[3].error=1", "list of 1"),
        ("observations.0.error=0,1", "must be a number"),
        ("time.end=2020-01-01", "plain number"),
        ("nonsense", "key.path=value"),
    ],
)
def test_one_mistake_gets_one_message(override, message):
    (line,) = mistakes(toy().read_text(), override)
    assert message in line


def test_a_mistake_in_an_adapter_is_placed_in_the_adapters_file():
    Path("mine").mkdir()
    Path("mine/adapter.yaml").write_text(
        "command: [model]\nrestart: {reads: a.nc, writes: b.nc}\nstate: [h]\ntimeout: never\n"
    )
    (line,) = mistakes(toy(model={"adapter": "mine"}).read_text())
    assert "mine/adapter.yaml:4: model.timeout" in line


def test_scalars_are_typed_as_people_expect():
    values = "{a: 1e-3, b: 12:30, c: 007, d: 2020-01-01, e: −2.5, f: no, on: '1'}"
    settings = load_experiment(toy(), [f"model.settings.label={values}"]).model.settings["label"]
    assert settings == {"a": 0.001, "b": "12:30", "c": "007", "d": "2020-01-01", "e": -2.5, "f": False, "on": "1"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_alike(encoding):
    path = toy()
    clean = load_experiment(path).resolved()
    path.write_bytes(("# Säkylä\n" + path.read_text()).replace("\n", "\r\n").replace("  ", "\u00a0 ").encode(encoding))
    assert load_experiment(path).resolved() == clean


def test_an_experiment_cannot_be_changed():
    experiment = load_experiment(toy())
    with pytest.raises(ValidationError):
        experiment.ensemble.seed = 2
    with pytest.raises(TypeError):
        experiment.model.settings["decay"] = 1


def test_an_experiment_chooses_among_the_adapters_variables_and_keeps_their_bounds():
    state = load_experiment(examples()["lake-tsm"], ["model.state.cvol.max=50"]).model.state
    assert {name: each.bounds for name, each in state.items()} == {"cvol": (0, 50)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: " + "[" * 5000, "limit of 40 levels"),
        (
            "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)),
            "limit of 500,000 values",
        ),
        ("#" * 6_000_000, "limit of 5,000,000 bytes"),
        ("a: &a [*a]", "no anchor"),
        ("a: !!python/object/apply:os.getcwd []", "not supported"),
        ("a:\n\tb: 1", "e.yaml:2.*spaces, not tabs"),
        ("a: {{ data }}/x", "needs quotes"),
        ("a: 1\n---\nb: 2", "second document"),
        ("", "must be a mapping"),
    ],
    ids=lambda value: value[:20],
)
def test_yaml_that_is_broken_or_past_the_limits_is_refused(text, message):
    Path("e.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_experiment("e.yaml")


def test_paths_are_relative_to_the_file_that_names_them():
    config = toy("elsewhere [1]")
    assert load_experiment(config).observations[0].file[0].matches({}) == [Path("elsewhere [1]/obs.csv").absolute()]
    write_yaml({}, "here.csv")
    assert (
        load_experiment(config, ["observations.0.file=here.csv"]).observations[0].file[0].existing({}).parent
        == Path.cwd()
    )


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    requests = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    Path("tide.txt").write_text("ebb")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{httpd.server_port}", requests
        httpd.shutdown()


def test_data_is_downloaded_once_checked_and_cached(server):
    url, requests = server
    data = Data(url=url, files={"tide.txt": hashlib.sha256(b"ebb").hexdigest()})
    assert data_folder(data, Path(), print) == Path()
    assert not requests
    assert [(data_folder(data, None, print) / "tide.txt").read_text() for _ in range(2)] == ["ebb", "ebb"]
    assert requests == ["/tide.txt"]


@pytest.mark.parametrize(("name", "message"), [("tide.txt", "checksum differs"), ("absent.txt", "404")])
def test_a_wrong_or_absent_download_is_refused(server, name, message):
    with pytest.raises(InputError, match=f"{message}.*--data"):
        data_folder(Data(url=server[0], files={name: "0" * 64}), None, print)
    assert not any(Path("cache").rglob("*.txt"))
