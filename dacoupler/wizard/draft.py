"""Writes a survey of restart files out as a short, commented experiment."""

import csv
import io
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dacoupler.clock import plain
from dacoupler.errors import listed
from dacoupler.experiment.document import as_yaml
from dacoupler.formats.declaration import dimensions_by_size
from dacoupler.geometry import GEOGRAPHIC
from dacoupler.state.vertical import ALTITUDE, DEPTH, PRESSURE
from dacoupler.text import printable
from dacoupler.wizard.quantities import VELOCITY
from dacoupler.wizard.survey import Guess, Survey, Timing

OBSERVATIONS_FILE = "observations.csv"
_COMMENT_COLUMN = 44
_MEMBERS = 20
_MOST_COMMENTS = 8


def draft_text(survey: Survey, folder: Path) -> str:
    """Paths in it are relative to `folder`."""
    first, *rest = survey.state
    perturbed = [first, *(each for each in rest if each.quantity is not VELOCITY and each.sample.any())]
    initial = [_path_from(folder, path) for path in survey.restarts]
    radius = _distance(first, 0.4, cells=8)
    source = {"file": OBSERVATIONS_FILE, "variable": first.field.name, "error": _rounded(_std(first) / 2)}
    lines = [
        _line("", f"Drafted from {listed(path.name for path in survey.restarts)}."),
        _line("", "Complete the lines marked FILL IN, and judge those marked `guess`."),
        _line("", "`dacoupler tune` replaces the guesses at the errors and the radius."),
        *_model(survey, folder),
        *_period(survey.timing),
        "ensemble:",
        _line(f"  size: {_MEMBERS}", "guess"),
        f"  initial: {as_yaml(initial if len(initial) > 1 else initial[0])}",
        _line("  spread:", "guess: the error of the initial state"),
        *(f"    {as_yaml(each.field.name)}: {as_yaml(_noise(each, 1))}" for each in perturbed),
        _line("model_error:", "guess: the error that the model adds in one window"),
        *(f"  {as_yaml(each.field.name)}: {as_yaml(_noise(each, 0.3))}" for each in perturbed),
        _line("observations:", f"FILL IN: {OBSERVATIONS_FILE}, what it observes, and its standard deviation"),
        f"  - {as_yaml(source)}",
        _line(f"scheme: {as_yaml({'name': 'venkf', 'localization': {'radius': radius}})}", "guess: the radius")
        if radius
        else "scheme: venkf",
    ]
    return "\n".join(lines) + "\n"


def observations_header(survey: Survey) -> str:
    field = survey.state[0].field
    vertical = field.vertical
    layers = [dim for dim, size in field.layer_sizes.items() if size > 1]
    if vertical and (vertical.is_length or vertical.gives_pressure):
        layers[layers.index(vertical.dim)] = (
            PRESSURE if vertical.gives_pressure else ALTITUDE if vertical.is_air else DEPTH
        )
    ids = field.grid.ids if field.grid.is_discrete else None
    is_mapped = field.grid.projection or field.grid.other
    axes, text = [ids.name] if ids else GEOGRAPHIC if is_mapped else field.grid.space.axes, io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(dict.fromkeys(["time", "station", *axes, *layers, "value"]))
    return text.getvalue()


def cautions(survey: Survey) -> Iterator[str]:
    """What the files leave open, and could spoil a run."""
    if survey.looks_like_grid:
        yield "This looks like a grid file. If it is one, pass it with --grid, and the restart file with --from."
    for path, outline in zip(survey.restarts, survey.outlines, strict=True):
        if outline:
            found = [f"\n  {name}: {as_yaml(each.keys)}  {each.shown}" for name, each in outline.finds.items()]
            yield f"{path.name} is {outline.format}, and names nothing. These are guesses:{''.join(found)}"
    if nameless := [each.field.name for each in survey.state if _has_nameless_axes(each)]:
        yield (
            f"The file does not name the axes of {listed(nameless)}, so the last two are taken to be horizontal. Name "
            "them under `variables`, and give the model its `levels` and `halo` if it has any."
        )
    if unplaced := [each.field.name for each in survey.state if not each.has_coordinates]:
        yield (
            f"No coordinates were found for {listed(unplaced)}, so positions and lengths count cells, from 0. "
            "--grid can name a file that has them."
        )
    if unmasked := [each.field.name for each in survey.state if "mask" not in each.keys and _has_gaps(each)]:
        yield f"Some cells of {listed(unmasked)} are exactly 0. If those are land, give a `mask`, or they will change."
    yield from dict.fromkeys(
        each.field.vertical.obstacle for each in survey.state if each.field.vertical and each.field.vertical.obstacle
    )
    fields = [each.field for each in survey.state]
    if upended := [
        each.name for each in fields if each.vertical and each.vertical.is_length and each.vertical.downward is None
    ]:
        yield f"Nothing tells which layer of {listed(upended)} is on top. Give the model a `vertical` with `positive`."
    if heaped := [each.name for each in fields if each.grid.size > 1 and not np.ptp(each.grid.points, axis=0).any()]:
        yield f"All cells of {listed(heaped)} have the same position. Name their real `coordinates`."
    if not len(survey.timing.times):
        yield "The file tells no time that can be read, so the draft starts at 0. `model.time` can say where it is."


def _has_gaps(guess: Guess) -> bool:
    return len(guess.field.grid.coordinates) == 2 and 0.02 < np.mean(guess.sample == 0) < 1


def _model(survey: Survey, folder: Path) -> Iterator[str]:
    yield "model:"
    yield _line(f"  command: {as_yaml(['./your-model', '{{ start }}', '{{ end }}'])}", "FILL IN: how to run one window")
    # These names are templates and globs, in which a file's own name might not stay text.
    names = [path.name for path in survey.restarts]
    endings = [path.suffix if re.fullmatch(r"\.\w+", path.suffix) else "" for path in survey.restarts]
    if len(set(names)) < len(names) or not all(re.fullmatch(r"(?!final)\w[\w.-]*", name) for name in names):
        names = [f"initial{index or ''}{ending}" for index, ending in enumerate(endings)]
    yield _line("  restart:", "FILL IN: the names that the model reads and writes")
    for index, name in enumerate(names):
        pair, variables = {"reads": name, "writes": f"final{index or ''}{endings[index]}"}, _variables(survey, index)
        if not variables:
            yield f"    - {as_yaml(pair)}"
            continue
        yield f"    - reads: {as_yaml(name)}"
        yield f"      writes: {as_yaml(pair['writes'])}"
        if outline := survey.outlines[index]:
            yield f"      format: {outline.format}"
        yield _line("      variables:", "guess: rename these, and name their dimensions, the slowest first")
        yield from (_line(f"        {as_yaml(own)}: {as_yaml(keys)}", shown) for own, keys, shown in variables)
    if survey.grid:
        yield f"  grid: {as_yaml(_path_from(folder, survey.grid))}"
    if survey.timing.keys:
        yield _line(f"  time: {as_yaml(survey.timing.keys)}", "guess: how the file tells its time")
    yield _line("  state:", "guess: what the analysis may change")
    for each in survey.state:
        yield _line(f"    {as_yaml(each.field.name)}: {as_yaml(each.keys)}", _described(each))
    for name, meaning in list(survey.others.items())[:_MOST_COMMENTS]:
        yield _line(f"    # {printable(as_yaml(name))}: {{}}", meaning[:60])
    if more := list(survey.others)[_MOST_COMMENTS:]:
        yield f"    # Also left out: {printable(listed(more, 8))}"


def _variables(survey: Survey, file: int) -> list[tuple[str, Mapping[str, Any], str]]:
    """Each with its keys, and what the file shows of it."""
    if outline := survey.outlines[file]:
        return [(name, each.keys, each.shown) for name, each in outline.finds.items()]
    fields = [each.field for each in survey.state if each.field.file == file and _has_nameless_axes(each)]
    return [
        (each.name, {"dimensions": list(each.sizes)}, f"of the shape {tuple(each.sizes.values())}") for each in fields
    ]


def _has_nameless_axes(guess: Guess) -> bool:
    sizes = guess.field.sizes
    return len(sizes) > 1 and tuple(sizes) == dimensions_by_size(tuple(sizes.values()))


def _described(guess: Guess) -> str:
    field = guess.field
    meaning = ", ".join(filter(None, [field.attributes.get("long_name", "")[:40], field.units[:20]]))
    axes = [each.name for each in field.grid.coordinates] + ([field.vertical.name] if field.vertical else [])
    place = f"{'on' if guess.has_coordinates else 'by index along'} {listed(axes)}" if axes else ""
    return "; ".join(filter(None, [meaning, place]))


def _period(timing: Timing) -> Iterator[str]:
    clock, times = timing.clock, np.unique(timing.times[np.isfinite(timing.times)])
    times = times.round(3) if clock.calendar else times
    start = float(times[-1]) if len(times) else 0
    every = float(f"{times[-1] - times[-2]:.6g}") if len(times) > 1 else 3600 if clock.calendar else 1
    # Days in single precision miss the hour by some seconds.
    every = rounded if clock.calendar and abs((rounded := 900 * round(every / 900)) - every) < 0.01 * every else every
    written = f"{clock.show(start).replace(' ', 'T')}Z" if clock.calendar else as_yaml(start)
    yield "time:"
    yield _line(f"  start: {written}", "the time of the restart file" if len(times) else "guess")
    yield _line("  end: observations", "as far as they reach")
    yield _line(f"  every: {clock.show_span(every).replace(' ', '')}", "guess: the time between analyses")


def _noise(guess: Guess, share: float) -> Mapping[str, Any]:
    is_relative = "min" in guess.keys and guess.sample.any()
    size = {"fraction": _rounded(0.1 * share)} if is_relative else {"std": _rounded(_std(guess) * share)}
    length = _distance(guess, 0.1, cells=2)
    vertical = guess.field.vertical
    layers = {"layers": max(2, guess.field.sizes[vertical.dim] // 5)} if vertical else {}
    return size | ({"length": length} if length else {}) | layers


def _std(guess: Guess) -> float:
    """A tenth of a typical amount, or of how much any other field varies, where it varies. Zeros may be land."""
    values = guess.sample[guess.sample != 0]
    if "min" in guess.keys and len(values):
        return 0.1 * float(np.median(values))
    level, variation = (float(np.abs(values).mean()), float(values.std())) if len(values) else (0, 0)
    usual = guess.quantity and guess.quantity.usual_error
    return 0.1 * variation if variation > 1e-3 * level else usual or 0.05 * level or 0.1


def _distance(guess: Guess, share: float, *, cells: int) -> str | float | None:
    """A share of the grid's extent, and at least some cells. None where the cells may be in any order."""
    grid = guess.field.grid
    is_ordered = guess.has_coordinates or len(grid.sizes) > 1 or grid.space.axes in (("x",), ("y",))
    if grid.size < 2 or not is_ordered or not grid.located.any():
        return None
    points = grid.space.points(grid.positions[grid.located])
    extent = float(np.linalg.norm(np.ptp(points, axis=0)))
    cells_across = max(grid.sizes.values()) if len(grid.sizes) > 1 else grid.size ** (1 / len(grid.coordinates))
    # On a large grid a share of the extent would hold far more cells than an ensemble of this size can tell apart.
    distance = extent * min(max(share, cells / cells_across), 10 * cells / cells_across)
    metres = 1 if grid.space.geographic else grid.space.metres_per_unit
    if not distance or not metres:
        return _rounded(distance) or None
    return f"{_rounded(distance * metres / 1000)}km" if distance * metres >= 1000 else f"{_rounded(distance * metres)}m"


def _rounded(number: float) -> float:
    """More digits than one would pass a guess off as a measurement."""
    return plain(float(f"{number:.1g}"))


def _path_from(folder: Path, path: Path) -> str:
    whole = path.parent.resolve() / path.name
    relative = os.path.relpath(whole, folder.resolve())
    if relative.startswith("../../../"):
        return str(whole)
    return f"./{relative}" if relative.startswith(("{", "~")) else relative


def _line(text: str, comment: str) -> str:
    if not text or not comment:
        return text or f"# {printable(comment)}"
    return f"{text:{_COMMENT_COLUMN - 2}}  # {printable(comment)}"
