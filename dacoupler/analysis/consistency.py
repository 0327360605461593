"""What must go along with a correction: variables that follow others, ghost cells, and older time levels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from dacoupler.analysis.correction import Correction
from dacoupler.arrays import Floats
from dacoupler.schemes import Block, Increments
from dacoupler.state.field import Field
from dacoupler.state.halos import Copies, copies_in, renew
from dacoupler.state.layout import Layout
from dacoupler.state.restart import OpenRestarts, Restart


@dataclass(frozen=True)
class Consistency:
    """It has seen the files before they were corrected."""

    layout: Layout
    correction: Correction
    followers: Mapping[str, Floats]  # what each one's formula gave, as (columns, layers, members)
    copies: Mapping[tuple[str, Restart], list[Copies]]
    totals: Mapping[tuple[Field, Restart], float]  # of the older time levels of what is conserved

    @classmethod
    def before(cls, layout: Layout, correction: Correction) -> Self:
        """Where the corrected members are not written, a follower can only be corrected like any other variable."""
        followers = [name for name, each in layout.fields.items() if each.follows and correction.is_written]
        with OpenRestarts(layout.formats) as files:
            values = {name: _formula(files, layout, name, correction) for name in followers}
            copies = {
                (name, restart): copies_in(files, restart, field)
                for name, field in layout.stored.items()
                for restart in (correction.targets.restarts if field.halo else ())
            }
            older = [
                replace(each, slots=(slot,))
                for each in layout.fields.values()
                if each.conserved is not None
                for slot in each.slots[1:]
            ]
            totals = {
                (each, restart): _total(each, files.read(restart, each))
                for each in older
                for restart in correction.targets.restarts
            }
        return cls(layout, correction, values, copies, totals)

    def restore_totals(self) -> None:
        """An older level gets the newest's increment, of which the bounds cut off another part. It shrinks to fit."""
        for (field, restart), wanted in self.totals.items():
            with OpenRestarts(self.layout.formats, [restart]) as files:
                values, (low, high) = files.read(restart, field), field.bounds
                excess = _total(field, values) - wanted
                limit = low if excess > 0 else high
                room = np.nan_to_num(values - limit if np.isfinite(limit) else np.abs(values)) * field.active
                if excess and (available := _total(field, room)):
                    files.add(restart, field, slice(0, field.slabs), -min(1, excess / available) * room)

    def of_followers(self) -> dict[str, Correction]:
        """Once the others are corrected."""
        with OpenRestarts(self.layout.formats) as files:
            implied = {
                name: np.nan_to_num(_formula(files, self.layout, name, self.correction) - before)
                for name, before in self.followers.items()
            }
        plain = replace(self.correction, inflation=None, noises={}, anchor=None, stored=None)
        return {name: replace(plain, apply=partial(_served, self.correction, each)) for name, each in implied.items()}

    def renew_halos(self) -> None:
        for (name, restart), copies in self.copies.items():
            with OpenRestarts(self.layout.formats, [restart]) as files:
                renew(files, restart, self.layout.stored[name], copies)


def _total(field: Field, values: Floats) -> float:
    return float(np.nansum(values * np.asarray(field.conserved) * field.active))


def _formula(files: OpenRestarts, layout: Layout, name: str, correction: Correction) -> Floats:
    """In the order of a scheme's increments, and then for the central member."""
    leader, prior = layout.fields[name].follows, correction.prior
    assert leader
    members = [*prior.ordinary, *correction.redrawn, *filter(None, [prior.central])]
    return np.stack([files.read(each.restart, leader) for each in members], axis=2)


def _served(correction: Correction, implied: Floats, block: Block) -> Increments:
    own = implied[block.columns]
    if not correction.prior.central:
        return Increments(own)
    return Increments(own[..., :-1], own[..., -1])
