"""Readings that each have a place of their own: stations, profiles and tracks."""

from collections.abc import Iterator, Sequence

import numpy as np

from dacoupler.arrays import Array, Bools
from dacoupler.cf.catalogue import Entry
from dacoupler.cf.flags import code_of
from dacoupler.cf.samples import Samples
from dacoupler.errors import InputError, listed, not_among
from dacoupler.observations.readers.base import Readings
from dacoupler.observations.readers.netcdf.contents import Contents
from dacoupler.text import simplified
from dacoupler.units import metres_in

_UNWRITTEN = 9.969209968386869e36
_NAMING_ATTRIBUTES = ("station_name", "platform_code", "site_code", "station_id", "station", "platform_name")


def as_points(contents: Contents) -> Readings:
    samples, values, gaps = contents.samples(
        {}, with_gaps=contents.request.wants_gaps and not _declares_gaps(contents.owner)
    )
    if not samples.count:  # It may be a twin's plan.
        samples, values, gaps = contents.samples({}, with_gaps=True)
    for name, wanted in contents.request.source.where.items():
        kept = _labelled(contents, samples, name, wanted)
        samples, values = samples.only(kept), values[kept]
    flagged, owner = contents.flagged(samples, {}), contents.owner
    note = f"{contents.file.path.name}: {samples.count:,} readings of {owner.name}"
    note += f"; {flagged.sum():,} are ruled out by {listed(each.name for each in contents.flags)}" * bool(flagged.any())
    note += f"; {gaps:,} entries have no value" * bool(gaps)
    return Readings(
        time=contents.times(samples, {}),
        value=values,
        position={axis: contents.position(axis, samples, {}) for axis in contents.coordinates},
        station=_names(contents, samples),
        error=contents.numbers(contents.error, samples, {}) if contents.error else None,
        units=contents.units,
        notes=(f"{note}.", *contents.cautions(), *contents.lost_levels(samples), *_kinds_mixed(contents, samples)),
        flagged=flagged,
        projection=contents.projection,
        description=owner.description,
        span=contents.spans(samples, {}),
        unused_levels=contents.unused_levels(samples),
    )


def _declares_gaps(owner: Entry) -> bool:
    """The library's own fill value is also what a record has that was never written."""
    attributes = owner.variable.attributes
    return "missing_value" in attributes or not np.isclose(attributes.get("_FillValue", _UNWRITTEN), _UNWRITTEN).all()


def _names(contents: Contents, samples: Samples) -> Array | str | None:
    if entry := contents.chooser.station():
        return contents.texts(entry, samples)
    names = (str(contents.file.attributes.get(each, "")).strip() for each in _NAMING_ATTRIBUTES)
    return next((name for name in names if 0 < len(name) <= 100), None)


def _labelled(contents: Contents, samples: Samples, name: str, wanted: Sequence[str]) -> Bools:
    """By a variable's entries, or by the index along a dimension that has none."""
    entry = contents.chooser.catalogue.find(name, contents.owner, of_any_kind=True)
    if not (contents.chooser.reaches(entry) if entry else name in samples.indices):
        raise InputError(f"`where`: {name} is no variable or dimension that lies along {contents.owner.name}.")
    labels = contents.texts(entry, samples) if entry else samples.indices[name].astype(str)
    keys = {simplified(code_of(each)) for each in wanted}
    kept = [each for each in dict.fromkeys(labels.tolist()) if simplified(each) in keys]
    if len(labels) and not kept:
        raise InputError(
            f"`where`: {not_among(wanted[0], dict.fromkeys(labels.tolist()), f'among the entries of {name}')}"
        )
    return np.isin(labels, kept)


def _kinds_mixed(contents: Contents, samples: Samples) -> Iterator[str]:
    """The warnings, for dimensions that tell the readings apart by neither time, place nor name."""
    chooser, owner = contents.chooser, contents.owner
    telling = [*(each[0] for each in contents.coordinates.values()), *filter(None, [chooser.station()])]
    told = {*contents.timing.dims, *(dim for each in telling for dim in each.sizes)}
    if any(dim in told for dim in chooser.links):
        return
    for dim in (dim for dim in owner.long_sizes if dim not in told):
        entry = chooser.catalogue.find(dim, owner, of_any_kind=True)
        if not entry or entry.role or len(np.unique(samples.indices[dim])) < 2:
            continue
        if contents.request.field.vertical and metres_in(entry.attribute("units")) and chooser.level(strictly=False):
            raise InputError(
                f"{owner.name} varies along {dim}, which seems to count from an instrument. Add each reading's depth "
                f"to the file, or choose one entry with `where: {{{dim}: …}}` and give its `depth`."
            )
        labels = [*dict.fromkeys(contents.texts(entry, samples).tolist())]
        yield (
            f"Warning: {owner.name} varies along {dim} ({listed(labels, 6)}), and all of it counts as one quantity. "
            f"Choose with `where: {{{dim}: {labels[0]}}}`."
        )
