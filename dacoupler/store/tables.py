"""observations.nc and diagnostics.nc."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dacoupler.arrays import Array
from dacoupler.clock import Clock
from dacoupler.observations.source import Source
from dacoupler.observations.table import OUTCOMES, Observations, Status
from dacoupler.state.field import result_name
from dacoupler.state.layout import Layout
from dacoupler.state.vertical import ALTITUDE, DEPTH, PRESSURE
from dacoupler.store.files import Dataset, new_netcdf
from dacoupler.store.variables import add_numbers, add_text

_LEVELS = {
    DEPTH: {"standard_name": "depth", "units": "m", "positive": "down"},
    ALTITUDE: {"standard_name": "altitude", "units": "m", "positive": "up"},
    PRESSURE: {"standard_name": "air_pressure", "units": "hPa", "positive": "down"},
}
_MEANINGS = {
    "value": "observed value",
    "error": "standard deviation of the observation's error",
    "free": "free run at the observation",
    "forecast": "forecast at the observation",
    "forecast_spread": "standard deviation of the forecast, with the model error",
    "analysis": "analysis at the observation",
    "spread": "standard deviation of the analysis",
    "rank": "members, with the observation's error added, that lie below it",
    "issued": "time at which the forecast began",
    "lead": "lead time",
    "persistence": "the station's last reading when the forecast began",
    "truth": "twin's truth at the observation",
}


def write_observations(
    path: Path, observations: Observations, sources: Sequence[Source], clock: Clock, layout: Layout
) -> None:
    names = [column for column in OUTCOMES if column != "truth" or column in observations.outcome]
    _write_table(path, "Observations, and what became of each", observations, sources, names, clock, layout)


def write_forecasts(path: Path, scored: Observations, sources: Sequence[Source], clock: Clock, layout: Layout) -> None:
    names = ["issued", "lead", "forecast", "free", "persistence"]
    _write_table(path, "Forecasts, at the observations that they were scored on", scored, sources, names, clock, layout)


def _write_table(
    path: Path,
    title: str,
    observations: Observations,
    sources: Sequence[Source],
    outcomes: Sequence[str],
    clock: Clock,
    layout: Layout,
) -> None:
    common = common_units(observations, sources, layout)
    with new_netcdf(path, title) as dataset:
        dataset.createDimension("obs", len(observations))
        _add(dataset, "time", observations.time, clock.cf_attributes)
        add_text(dataset, "station", observations.station, "station", "obs")
        add_text(dataset, "variable", observations.variable, "observed state variable", "obs")
        names = {
            axis: f"{axis}_position" if axis in (*_MEANINGS, "station", "obs", "span", "units") else axis
            for axis in observations.position
        }
        for axis, values in observations.position.items():
            _add(dataset, names[axis], values, position_attributes(axis, layout))
        located = {"coordinates": " ".join(["time", *names.values()])}
        columns = {"value": observations.value, "error": observations.error}
        columns |= {name: observations.outcome.get(name, np.full(len(observations), np.nan)) for name in outcomes}
        own_units = {
            "rank": {"units": "1"},
            "issued": {key: value for key, value in clock.cf_attributes.items() if key in ("units", "calendar")},
            "lead": {"units": "s"} if clock.calendar else {},
        }
        for name, values in columns.items():
            _add(dataset, name, values, {"long_name": _MEANINGS[name], **own_units.get(name, common), **located})
        flags = {
            "flag_values": np.array(list(Status), "i1"),
            "flag_meanings": " ".join(each.name.lower() for each in Status),
        }
        _add(
            dataset, "status", observations.status, {"long_name": "what became of the observation", **flags, **located}
        )
        if observations.span.any():
            _add(
                dataset,
                "span",
                observations.span,
                {"long_name": "length of the mean that ends at the time"} | own_units["lead"],
            )
        if not common and len(observations) and any(units := [each.units_in(layout) for each in sources]):
            add_text(dataset, "units", np.array(units, object)[observations.source], "unit of the value", "obs")
        _add(dataset, "source", observations.source, {"long_name": "index in the experiment's observations"})
        _add(
            dataset, "derived", observations.derived.astype("i1"), {"long_name": "1 if interpolated from real readings"}
        )


def common_units(observations: Observations, sources: Sequence[Source], layout: Layout) -> dict[str, str]:
    """The attribute, if all the observations have one unit."""
    units = {sources[index].units_in(layout) for index in np.unique(observations.source)}
    return {"units": min(units)} if len(units) == 1 and "" not in units else {}


def _add(dataset: Dataset, name: str, values: Array, attributes: Mapping[str, object]) -> None:
    add_numbers(dataset, name, values, attributes, "obs")


def position_attributes(axis: str, layout: Layout) -> Mapping[str, str]:
    for field in layout.fields.values():
        name = next((each.name for each in field.grid.coordinates if each.axis == axis), axis)
        is_own = axis != DEPTH or not (field.vertical and field.vertical.is_length)
        if name in layout.labels[field.name] and is_own:
            attributes = layout.labels[field.name][name].attributes
            return {"long_name": axis, **{key: value for key, value in attributes.items() if key != "axis"}}
    return _LEVELS.get(axis, {"long_name": axis})


def write_diagnostics(path: Path, cycles: Sequence[Mapping[str, Any]], clock: Clock) -> None:
    with new_netcdf(path, "Diagnostics of each cycle") as dataset:
        # Only the unlimited dimension may precede others, such as the iterations, in CF's order.
        dataset.createDimension("time", None)
        if trials := max(len(cycle.get("cost", ())) for cycle in cycles):
            dataset.createDimension("iteration", trials)
            costs = dataset.createVariable("cost", "f8", ("time", "iteration"), fill_value=np.nan)
            costs.long_name = "cost function, before the first iteration and after each"
            costs[:] = [[*cycle.get("cost", ()), *[np.nan] * trials][:trials] for cycle in cycles]
        for name in dict.fromkeys(name for cycle in cycles for name in cycle if name != "cost"):
            values = np.array([cycle.get(name, np.nan) for cycle in cycles], float)
            attributes = clock.cf_attributes if name == "time" else {"long_name": name.replace("_", " ")}
            add_numbers(dataset, result_name(name), values, attributes, "time")
