"""Readings that each have a place of their own: stations, profiles and tracks."""

from dacoupler.arrays import Array
from dacoupler.cf.samples import Samples
from dacoupler.errors import listed
from dacoupler.observations.readers.base import Readings
from dacoupler.observations.readers.netcdf.contents import Contents

_NAMING_ATTRIBUTES = ("station_name", "platform_code", "site_code", "station_id", "station", "platform_name")


def as_points(contents: Contents) -> Readings:
    samples, values, gaps = contents.samples({})
    if not samples.count:  # It may be a twin's plan.
        samples, values, gaps = contents.samples({}, with_gaps=True)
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
        notes=(f"{note}.", *contents.cautions(), *contents.lost_levels(samples)),
        flagged=flagged,
        projection=contents.projection,
        description=owner.description,
        span=contents.spans(samples, {}),
        unused_levels=contents.unused_levels(samples),
    )


def _names(contents: Contents, samples: Samples) -> Array | str | None:
    if entry := contents.chooser.station():
        return contents.texts(entry, samples)
    names = (str(contents.file.attributes.get(each, "")).strip() for each in _NAMING_ATTRIBUTES)
    return next((name for name in names if 0 < len(name) <= 100), None)
