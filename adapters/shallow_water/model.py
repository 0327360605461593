"""Shallow-water model: `python model.py settings.json` takes initial.nc on grid.nc to final.nc."""

import json
import sys
from pathlib import Path

from swe_files import read_basin, read_state, write_state
from swe_stepping import advance
from swe_types import InputError, Settings


def main(arguments: list[str]) -> None:
    if len(arguments) != 1:
        sys.exit("usage: python model.py settings.json")
    try:
        settings = Settings.checked(json.loads(Path(arguments[0]).read_text()))
        basin = read_basin(Path("grid.nc"))
        initial = read_state(Path("initial.nc"), basin)
        write_state(Path("final.nc"), basin, advance(basin, initial, settings), settings.end)
    except (InputError, OSError, json.JSONDecodeError) as error:
        sys.exit(f"shallow water: {error}")


if __name__ == "__main__":
    main(sys.argv[1:])
