"""A model may blow up in a variable that is not analyzed, and the next window would start from that."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dacoupler.arrays import Array, Bools
from dacoupler.cf.catalogue import Catalogue, spread_over
from dacoupler.cf.roles import last_name
from dacoupler.formats import BadFileError, Variable
from dacoupler.formats.registry import open_file
from dacoupler.state.layout import Layout
from dacoupler.state.restart import Restart, format_beside_state
from dacoupler.state.spec import StateSpec

_MOST_BYTES, _FEW_VALUES = 4_000_000, 10_000


@dataclass(frozen=True)
class Watched:
    """A variable of real numbers that is no part of the state, and no coordinate."""

    file: int
    path: str
    record_dim: str | None
    strip: Mapping[str, slice] = field(default_factory=dict)  # if only a part of it is looked at

    def stored(self, variable: Variable, restart: Restart) -> Array:
        cuts: dict[str, slice | int] = {**self.strip, self.record_dim or "": restart.records[self.file]}
        return variable.stored(tuple(cuts.get(dim, slice(None)) for dim in variable.dimensions) or ...)

    def sizes(self, variable: Variable) -> dict[str, int]:
        return {dim: size for dim, size in variable.sizes.items() if dim != self.record_dim}

    def narrowed(self, variable: Variable, share: float, turn: int) -> Self:
        """To a strip across all layers, along a dimension that leaves long runs of bytes."""
        sizes = self.sizes(variable)
        if share >= 1 or math.prod(sizes.values()) <= _FEW_VALUES:
            return self
        dim = next(
            (dim for dim, size in sizes.items() if size >= max(100, 1 / share)), max(sizes, key=sizes.__getitem__)
        )
        width = math.ceil(share * sizes[dim])
        first = turn % math.ceil(sizes[dim] / width) * width
        return replace(self, strip={dim: slice(first, first + width)})


@dataclass(frozen=True)
class Spoilage:
    layout: Layout
    watched: Collection[Watched] = ()
    share: float = 1.0  # of their values, that one look takes in

    @classmethod
    def of(cls, spec: StateSpec, layout: Layout, sample: Restart) -> Self:
        """A model that marks dry cells with NaN does so in all its variables."""
        if spec.may_be_nan is True or any(each.nan_is_dry for each in layout.stored.values()):
            return cls(layout)
        known = {slot.path for field in layout.stored.values() for slot in field.slots}
        known |= {name for labels in layout.labels.values() for name in labels} | {"time", *(spec.may_be_nan or ())}
        watched, size = [], 0
        for index, (path, kind) in enumerate(zip(sample.paths, layout.formats, strict=False)):
            if kind or format_beside_state(path):
                with open_file(path, kind) as file:
                    catalogue = Catalogue(
                        [file],
                        [0],
                        time=spec.time.variable if kind else None,
                        time_dim=spec.time.dimension,
                        about=spec.state,
                    )
                    own = [
                        Watched(index, each.path, each.record_dim)
                        for each in catalogue.entries
                        if each.variable.codec.stored.kind == "f" and not {each.path, each.name} & known
                    ]
                    watched += own
                    size += sum(
                        math.prod(each.sizes(file[each.path]).values()) * file[each.path].codec.stored.itemsize
                        for each in own
                    )
        return cls(layout, watched, 1 if spec.verify_all else _MOST_BYTES / max(size, _MOST_BYTES))

    def check(self, given: Restart, written: Restart, turn: int = 0) -> None:
        """Raises BadFileError. Of a large file, each turn takes the next strip."""
        for index in sorted({each.file for each in self.watched}):
            if not (kind := self.layout.formats[index] or format_beside_state(written.paths[index])):
                continue
            with open_file(written.paths[index], kind) as file:
                for each in (each for each in self.watched if each.file == index and each.path in file.variables):
                    variable = file[each.path]
                    if variable.is_numeric and all(variable.values.shape):
                        self._check_one(each.narrowed(variable, self.share, turn), variable, given, written)

    def _check_one(self, watched: Watched, variable: Variable, given: Restart, written: Restart) -> None:
        if not (broken := ~np.isfinite(watched.stored(variable, written))).any():
            return
        sizes = watched.sizes(variable)
        water = np.broadcast_to(self._water(sizes), tuple(sizes.values()))
        broken = broken & self._had_values(watched, given, broken.shape)
        broken = broken & water[tuple(watched.strip.get(dim, slice(None)) for dim in sizes)]
        if count := np.count_nonzero(broken):
            raise BadFileError(
                f"{written.paths[watched.file]} holds NaN or infinity in {count:,} cells of {watched.path} that had a "
                f"value. If the model means that, list {last_name(watched.path)} under `model.may_be_nan`."
            )

    def _had_values(self, watched: Watched, given: Restart, shape: tuple[int, ...]) -> Bools | bool:
        with open_file(given.paths[watched.file], self.layout.formats[watched.file]) as file:
            if watched.path not in file.variables:
                return False
            variable = file[watched.path]
            values = variable.codec.unpack(watched.stored(variable, given))
        return values.shape == shape and np.isfinite(values)

    def _water(self, sizes: Mapping[str, int]) -> Bools | bool:
        """An initial file may have zeros on land, where the model writes NaN."""
        for each in self.layout.stored.values():
            if each.sizes == sizes:
                return spread_over(each.on_own_dims(each.active), list(each.sizes), sizes)
        for each in self.layout.stored.values():
            if each.grid.sizes and each.grid.sizes.items() <= sizes.items():
                wet = np.asarray(each.active.any(axis=1)).reshape(tuple(each.grid.sizes.values()))
                return spread_over(wet, list(each.grid.sizes), sizes)
        return True
