"""The arguments and options that several commands share."""

from pathlib import Path

import click

PATH = click.Path(path_type=Path)
config = click.argument("config", type=PATH)
overrides = click.option(
    "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Change a key of the experiment."
)
data = click.option("--data", type=PATH, metavar="DIR", help="The folder that holds the files listed under `data`.")
jobs = click.option(
    "-j", "--jobs", type=click.IntRange(min=1), metavar="N", help="Processes at a time.  [default: the cores]"
)
run_folder = click.argument("folder", metavar="RUN", type=PATH)
