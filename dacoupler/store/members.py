"""How a snapshot's file names its members. docs/outputs.md describes the keys."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dacoupler.ensemble.members import Ensemble, Member, Role
from dacoupler.state.restart import Restart

ENSEMBLE, REFERENCE = "ensemble", "reference"


def folder_of(name: str, role: Role) -> Path:
    """Within a snapshot."""
    return Path(REFERENCE if role.is_passive else ENSEMBLE, name)


def as_stored(ensemble: Ensemble, folder: Path) -> dict[str, Any]:
    prefix = len(str(folder)) + 1
    return {
        "restarts": {
            each.name: ([str(path)[prefix:] for path in each.restart.paths], each.restart.records) for each in ensemble
        },
        "roles": {each.name: each.role.value for each in ensemble},
        "parameters": {each.name: each.parameters for each in ensemble if each.parameters},
        "issued": ensemble.issued,
        "weights": {each.name: each.weight for each in ensemble if each.weight != 1},
    }


def ensemble_in(stored: Mapping[str, Any], folder: Path) -> Ensemble:
    roles = stored["roles"] if "roles" in stored else _roles_in_format_1(stored)
    return Ensemble(
        Member(
            name,
            Role(roles[name]),
            Restart(tuple(folder / path for path in paths), tuple(records)),
            stored["parameters"].get(name, {}),
            issued=stored["issued"].get(name),
            weight=stored.get("weights", {}).get(name, 1.0),
        )
        for name, (paths, records) in stored["restarts"].items()
    )


def _roles_in_format_1(stored: Mapping[str, Any]) -> dict[str, str]:
    """It has only the names to tell by."""
    return {
        name: "ordinary" if name.isdecimal() else name if name in ("central", "free", "truth") else "scored"
        for name in stored["restarts"]
    }
