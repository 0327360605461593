"""Apart from the remote map's tests, whose workers would leave this run no room in the queue."""

import json
from pathlib import Path

import pytest
from launch.clusters import REMOTE
from support import assert_same_results, run, toy

from dacoupler.analysis import fields


@pytest.mark.parametrize("keys", REMOTE, indirect=True)
def test_an_analysis_whose_tiles_go_to_the_workers_gives_the_local_results(keys, monkeypatch):
    monkeypatch.setattr(fields, "BLOCK_VALUES", 24)
    config = toy(time={"end": 1}, scheme={"localization": {"radius": 3}})
    run(config, out="local")
    remotely = fields.FieldPass.remotely
    monkeypatch.setattr(fields.FieldPass, "remotely", lambda *each: Path("remote").touch() or remotely(*each))
    run(config, f"launcher={json.dumps(keys | {'analysis': True})}")
    assert Path("remote").exists()
    assert_same_results("local", "run")
