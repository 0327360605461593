"""The state through time, in as many cells and cycles as the page has room for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dacoupler.arrays import Floats, Ints
from dacoupler.clock import window_numbers
from dacoupler.errors import listed
from dacoupler.observations.table import Observations, Status, codes_of, row_codes
from dacoupler.report import content
from dacoupler.report.content import Section, with_units
from dacoupler.report.raster import run_lengths
from dacoupler.report.record import Record
from dacoupler.report.scalars import is_scalar
from dacoupler.report.stored import read_cells, stored_parts
from dacoupler.report.thinning import evenly
from dacoupler.report.views import Curve, Picture, View, Viewer, unwrapped

_BYTES, _FEWEST_TIMES, _MOST_TIMES = 2_000_000, 8, 300
_MOST_FIELDS, _MOST_LAYERS, _MOST_CELLS, _FEWEST_CELLS = 12, 10, 20_000, 2500
_MOST_STATIONS, _MOST_UNNAMED, _MOST_READINGS = 1000, 100, 80


def fields_section(record: Record) -> Section:
    title = "Maps and sections"
    names = [name for name, field in record.fields.items() if not is_scalar(field)]
    if not len(record.stored_cycles) or (record.fields and not names):
        return Section("fields", title)
    names.sort(key=lambda name: name not in record.observed_state)
    stored = {name: parts for name in names[:_MOST_FIELDS] if (parts := stored_parts(record, name))}
    if not stored:
        return Section("fields", title, notes=["analysis.nc is missing or damaged, so there are no maps."])
    views = _views(record, stored)
    size = sum(len(stored[name]) * len(view.columns) * _kind(view).itemsize for name in views for view in views[name])
    records = _shown_records(record, min(_MOST_TIMES, max(2, _BYTES // size)))
    cycles = record.stored_cycles[records]
    shapes = list(dict.fromkeys(view.shape for own in views.values() for view in own))
    variables = [
        {
            "name": record.name(name),
            "label": with_units(name, record.units(name)),
            **_observed(record, name, cycles),
            "views": [
                {
                    "label": view.label,
                    "shape": shapes.index(view.shape),
                    "parts": {
                        part: _packed(
                            read_cells(*place, record.fields[name], view.columns, view.layers, records), _kind(view)
                        )
                        for part, place in stored[name].items()
                    },
                }
                for view in views[name]
            ],
        }
        for name in stored
    ]
    data = {
        "times": [record.clock.show(time) for time in record.times[cycles]],
        "first": max(np.flatnonzero(record.series("assimilated")[cycles]), default=len(cycles) - 1),
        "pens": {"estimate": content.ANALYSIS, "free": content.FREE, "truth": content.TRUTH, "dots": content.READINGS},
        "shapes": list(map(_described, shapes)),
        "variables": variables,
    }
    thinned = [f"{len(cycles):,} of {len(record.stored_cycles):,} cycles are shown"] * (
        len(cycles) < len(record.stored_cycles)
    )
    if coarse := [name for name in views if any(view.is_thinned for view in views[name])]:
        thinned.append(f"some cells or layers of {listed(coarse)} are left out")
    if len(names) > _MOST_FIELDS:
        thinned.append(f"there is no room for {listed(names[_MOST_FIELDS:])}")
    notes = [f"Thinned: {'; '.join(thinned)}. analysis.nc has all."] if thinned else []
    intro = "The increment is what the observations changed in that cycle: the analysis less the forecast."
    return Section("fields", title, intro, notes=notes, fields=data)


def _shown_records(record: Record, most: int) -> Ints:
    """Where few cycles have observations, an even choice might show no increment at all."""
    count, observed = len(record.stored_cycles), np.flatnonzero(record.series("assimilated")[record.stored_cycles])
    if count <= most or 2 * len(observed) > count:
        return evenly(count, most)
    observed = observed[evenly(len(observed), most // 2)]
    return np.union1d(observed, evenly(count, most - len(observed)))


def _views(record: Record, stored: Mapping[str, Mapping[str, object]]) -> dict[str, Sequence[View]]:
    """Layers give way first, and then cells, until a few times fit."""
    room = _BYTES // _FEWEST_TIMES
    layers = _MOST_LAYERS

    def maps(most_layers: int) -> int:
        return sum(len(parts) * min(most_layers, record.fields[name].shape[1]) for name, parts in stored.items())

    wanted = min(_MOST_CELLS, max(record.fields[name].grid.size for name in stored))
    while layers > 1 and maps(layers) * (wanted if layers > 3 else min(wanted, _FEWEST_CELLS)) > room:
        layers -= 1
    viewer = Viewer(record.layout, min(_MOST_CELLS, room // maps(layers)), layers)
    return {name: list(viewer.views(record.fields[name])) for name in stored}


def _kind(view: View) -> np.dtype[Any]:
    """An eye sees the steps of 255 levels in a curve, but not in a colour."""
    return np.dtype("u2" if isinstance(view.shape, Curve) else "u1")


def _packed(values: Floats, kind: np.dtype[Any]) -> dict[str, Any]:
    """Each time has its own range, so that a calm one keeps its detail. The highest code means 'missing'."""
    known, missing = np.isfinite(values), np.iinfo(kind).max
    low, high = values.min(axis=1, initial=np.inf, where=known), values.max(axis=1, initial=-np.inf, where=known)
    steps = (values - low[:, None]) / np.where(high > low, high - low, 1)[:, None] * (missing - 1)
    codes = np.where(known, np.nan_to_num(steps).round(), missing).astype(kind)
    usual = np.percentile(values[known], [0.5, 99.5]) if known.any() else np.full(2, np.nan)
    return {"codes": codes.ravel(), "missing": missing, "low": low, "high": high, "usual": usual}


def _described(shape: Picture | Curve) -> dict[str, Any]:
    if isinstance(shape, Curve):
        return {"positions": shape.positions, "axis": shape.axis, "is_upright": shape.is_upright}
    cells, lengths = run_lengths(shape.raster.cells)
    return {
        "cells": (cells + 1).astype("u2"),
        "lengths": lengths.astype("u2"),
        "size": shape.raster.cells.shape[::-1],
        "extent": shape.raster.extent.T.tolist(),
        "is_stretched": shape.raster.is_stretched,
        "is_map": shape.is_map,
        "x_axis": shape.x_axis,
        "y_axis": shape.y_axis,
    }


def _observed(record: Record, name: str, cycles: Ints) -> dict[str, Any]:
    """The stations of a variable and, along a line, their readings in each of the cycles."""
    grid, own = record.fields[name].grid, record.compared[record.compared.variable == name]
    if not len(own) or not grid.space.axes or not set(grid.space.axes) <= own.position.keys():
        return {"stations": [], "readings": []}
    positions = unwrapped(grid, np.column_stack([own.position[axis] for axis in grid.space.axes]))
    readings = []
    if len(grid.space.axes) == 1 and record.fields[name].shape[1] == 1:
        windows = window_numbers(own.time, record.times)
        for rows in (np.flatnonzero(windows == cycle) for cycle in cycles):
            rows = rows[evenly(len(rows), _MOST_READINGS // min(len(record.fields), _MOST_FIELDS))]
            readings.append({"x": positions[rows, 0], "y": own.value[rows].astype(np.float32)})
    return {"stations": _stations(own, positions), "readings": readings}


def _stations(own: Observations, positions: Floats) -> list[dict[str, Any]]:
    """The pixels of an image are no stations, and would hide the map."""
    is_named, withheld = own.station != "", own.having(Status.WITHHELD)
    named, unnamed = np.flatnonzero(is_named), np.flatnonzero(~is_named)
    named = named[np.unique(codes_of(own.station[named]), return_index=True)[1]]
    unnamed = unnamed[np.unique(row_codes(list(positions[unnamed].T)), return_index=True)[1]]
    rows = [*named[np.argsort(~withheld[named], kind="stable")][:_MOST_STATIONS]]
    rows += [*unnamed] if len(unnamed) <= _MOST_UNNAMED else []
    return [
        {"name": own.station[row], "at": positions[row].tolist(), "withheld": bool(withheld[row])}
        for row in rows
        if np.isfinite(positions[row]).all()
    ]
