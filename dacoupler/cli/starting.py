"""The commands that get an experiment started."""

import json
import shlex
from pathlib import Path

import click

_PATH = click.Path(path_type=Path)


@click.command()
@click.argument("names", metavar="[EXAMPLE] [DIR]", nargs=-1)
@click.option(
    "--from",
    "restarts",
    multiple=True,
    type=_PATH,
    metavar="RESTART",
    help="Draft an experiment from this file. Once for each restart file of the model.",
)
@click.option("--grid", type=_PATH, metavar="FILE", help="With --from: a file with the coordinates and masks.")
def init(names: tuple[str, ...], restarts: tuple[Path, ...], grid: Path | None) -> None:
    """Write DIR/experiment.yaml: an example, or a draft for your model. Without arguments, list the examples.

    \b
    Examples:
      dacoupler init estuary-twin demo
      dacoupler init --from restart.nc my-model
    """
    if restarts:
        if len(names) != 1:
            raise click.UsageError("--from goes with one folder and no example: dacoupler init --from RESTART DIR")
        _draft(restarts, grid, Path(names[0]))
    elif grid or len(names) > 2:
        raise click.UsageError("give EXAMPLE DIR, or --from RESTART [--grid FILE] DIR.")
    elif names:
        _copy_example(names[0], Path(names[-1]))
    else:
        _list_examples()


def _list_examples() -> None:
    from dacoupler.experiment.bundled import example_text, examples

    width = max(map(len, examples()))
    for name in examples():
        click.echo(f"{name:{width}}  {example_text(name).splitlines()[0].lstrip('# ')}")
    click.echo("\nNext:\n  dacoupler init EXAMPLE DIR\n  dacoupler init --from RESTART DIR    for a model of your own")


def _copy_example(name: str, folder: Path) -> None:
    from dacoupler.experiment.bundled import example_text, examples
    from dacoupler.wizard.starter import write_starter

    if name.removesuffix(".yaml") not in examples() and Path(name).is_file():
        raise click.UsageError(f"to draft an experiment from a file: dacoupler init --from {shlex.quote(name)} DIR")
    text = example_text(name)
    written, command = write_starter(folder, text), "bench" if "\nbench:" in text else "run"
    click.echo(f"Wrote {written}. Next:\n  dacoupler {command} {shlex.quote(str(written))}")


def _draft(restarts: tuple[Path, ...], grid: Path | None, folder: Path) -> None:
    from dacoupler.errors import listed
    from dacoupler.text import printable
    from dacoupler.wizard.draft import OBSERVATIONS_FILE, cautions, draft_text, observations_header
    from dacoupler.wizard.starter import write_starter
    from dacoupler.wizard.survey import survey

    found = survey(restarts, grid)
    header = observations_header(found)
    written = write_starter(folder, draft_text(found, folder), {OBSERVATIONS_FILE: header})
    lines = [
        f"Wrote {written}, with {listed(each.field.name for each in found.state)} as the state.",
        *(line for caution in cautions(found) for line in f"Note: {caution}".split("\n")),
        "Next:",
        "  1. Complete its lines marked FILL IN.",
        f"  2. Put your readings in {folder / OBSERVATIONS_FILE}, with the columns {header.strip()}.",
        f"  3. dacoupler check {shlex.quote(str(written))}",
        f"  4. dacoupler tune {shlex.quote(str(written))}",
    ]
    click.echo("\n".join(map(printable, lines)))


@click.command()
@click.argument("kind", type=click.Choice(["experiment", "adapter"]), default="experiment")
def schema(kind: str) -> None:
    """Print the JSON Schema of experiment or adapter files, for completion and help in an editor.

    \b
    Example:
      dacoupler schema adapter > adapter.schema.json
    """
    from dacoupler.experiment.schema import adapter_schema, experiment_schema

    click.echo(json.dumps(adapter_schema() if kind == "adapter" else experiment_schema(), indent=1))


COMMANDS = (init, schema)
