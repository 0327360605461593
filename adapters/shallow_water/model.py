"""Shallow-water model: `python model.py settings.json` takes initial.nc on grid.nc to final.nc."""

import json
import sys
from itertools import pairwise
from pathlib import Path

from swe_files import read_basin, read_state, write_history, write_state
from swe_stepping import advance, stops
from swe_types import InputError, Settings, number


def main(arguments: list[str]) -> None:
    if len(arguments) != 1:
        sys.exit("usage: python model.py settings.json")
    try:
        given = {"history_every": 0} | json.loads(Path(arguments[0]).read_text())
        settings, every = Settings.checked(given), number(given, "history_every")
        basin = read_basin(Path("grid.nc"))
        state, history = read_state(Path("initial.nc"), basin), {}
        for start, end in pairwise(stops(settings.start, settings.end, every)):
            state = history[end] = advance(basin, state, settings._replace(start=start, end=end))
        write_state(Path("final.nc"), basin, state, settings.end)
        if every > 0:
            write_history(Path("history.nc"), basin, history)
    except (InputError, OSError, json.JSONDecodeError) as error:
        sys.exit(f"shallow water: {error}")


if __name__ == "__main__":
    main(sys.argv[1:])
