"""The commands that get an experiment started."""

from pathlib import Path

import click


@click.command()
@click.argument("example", required=False)
@click.argument("folder", metavar="[DIR]", required=False, type=click.Path(path_type=Path))
def init(example: str | None, folder: Path | None) -> None:
    """Copy an example to DIR/experiment.yaml. Without arguments, list the examples.

    \b
    Example:
      dacoupler init lorenz95 my-experiment
    """
    import shlex

    from dacoupler.experiment.bundled import copy_example, examples

    if example is None:
        for name, path in examples().items():
            click.echo(f"{name:20} {path.read_text(encoding='utf-8').partition(chr(10))[0].lstrip('# ')}")
        return
    written = copy_example(example, folder or Path(example))
    click.echo(f"Wrote {written}. Next:\n  dacoupler run {shlex.quote(str(written))}")


COMMANDS = (init,)
