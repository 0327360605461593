import json
from pathlib import Path

import numpy as np
import pytest

from dacoupler.ensemble.members import Ensemble, Member, Role
from dacoupler.state.restart import Restart
from dacoupler.store.checkpoints import Checkpoint, Checkpoints

ROLES = {"000": "ordinary", "central": "central", "free": "free", "truth": "truth", "forecast-2": "scored"}


def committed(roles):
    checkpoints = Checkpoints(Path("cycles").absolute())
    staging, members = checkpoints.begin(), []
    for name, role in roles.items():
        (staging / name).touch()
        parameters, issued = {} if role == "free" else {"drift": 0.5}, 2.5 if role == "scored" else None
        members.append(Member(name, Role(role), Restart((staging / name,), (-1,)), parameters, issued=issued))
    facts = {"experiment": {"keys": {}}, "journal": {"cycles.jsonl": 7}, "seconds": {"model": 1.5}}
    return checkpoints, checkpoints.commit(Checkpoint(3, 4.5, Ensemble(members), {"inflation": np.array(1.1)}, **facts))


def test_the_keys_of_a_checkpoint_are_those_of_its_format():
    committed(ROLES)
    stored = json.loads(Path("cycles/000003/checkpoint.json").read_text())
    assert isinstance(stored.pop("boot"), str | None)
    assert stored == {
        "cycle": 3,
        "time": 4.5,
        "experiment": {"keys": {}},
        "journal": {"cycles.jsonl": 7},
        "seconds": {"model": 1.5},
        "memory": ["inflation"],
        "past": [],
        "weights": {},
        "restarts": {name: [[name], [-1]] for name in ROLES},
        "roles": ROLES,
        "parameters": {name: {"drift": 0.5} for name in ROLES if name != "free"},
        "issued": {"forecast-2": 2.5},
    }


@pytest.mark.parametrize("roles", [ROLES, {"truth": "ordinary", "001": "truth", "free": "central"}])
def test_a_checkpoint_comes_back_as_it_was_whatever_its_members_are_called(roles):
    checkpoints, checkpoint = committed(roles)
    checkpoints.sync(3)
    assert checkpoints.newest() == checkpoint
    assert {each.name: each.role for each in checkpoint.ensemble} == roles
    assert all(path.is_file() for restart in checkpoint.ensemble.restarts for path in restart.paths)


def test_the_roles_of_the_first_format_follow_from_its_names():
    checkpoints, checkpoint = committed(ROLES)
    checkpoints.sync(3)
    path = Path("cycles/000003/checkpoint.json")
    path.write_text(json.dumps({key: each for key, each in json.loads(path.read_text()).items() if key != "roles"}))
    assert checkpoints.newest() == checkpoint


def test_a_recycled_folder_holds_no_file_of_an_earlier_cycle():
    checkpoints = Checkpoints(Path("cycles").absolute())
    for cycle in range(4):
        path = checkpoints.begin() / "ensemble/000" / f"restart-{cycle}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        checkpoints.commit(Checkpoint(cycle, cycle, Ensemble.of([Restart((path,), (-1,))])))
        checkpoints.remove_old()
    assert [path.name for path in Path("cycles/000003/ensemble/000").iterdir()] == ["restart-3"]
