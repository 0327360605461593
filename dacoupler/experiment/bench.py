"""The keys of an experiment's `bench`."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from dacoupler.section import FrozenDict, Named, OneOrMore, Section, Whole


def _long_form(value: object) -> object:
    """An entry is written like a scheme, with its own keys among the scheme's options."""
    written = {"name": value} if isinstance(value, str) else value
    if not isinstance(written, dict):
        return written
    own = {key: each for key, each in written.items() if key in ("label", "set", "sweep")}
    return {**own, "scheme": {key: each for key, each in written.items() if key not in own}}


def _counted(value: object) -> object:
    return list(range(1, value + 1)) if type(value) is int and value <= 10_000 else value


def _distinct(seeds: tuple[int, ...]) -> tuple[int, ...]:
    if len(set(seeds)) < len(seeds):
        raise ValueError("a seed is repeated, which would make the scores look more certain than they are.")
    return seeds


Sweep = Named[Annotated[OneOrMore[Any], Field(min_length=1)]]


class BenchEntry(Section):
    scheme: Named[Any]
    label: str | None = None
    """By default the scheme's name and options."""
    set: Named[Any] = FrozenDict()
    """Keys of the experiment to change for this entry, as for --set."""
    sweep: Sweep = FrozenDict()
    """Like the sweep of the whole bench, for this entry alone."""


class Bench(Section):
    schemes: OneOrMore[Annotated[BenchEntry, BeforeValidator(_long_form)]] = ()
    """Each is written like `scheme`, and may add `label`, `set` and `sweep`. By default the experiment's own."""
    sweep: Sweep = FrozenDict()
    """For any key, such as ensemble.size, the values to try. All combinations run."""
    seeds: (
        Annotated[tuple[Whole, ...], Field(min_length=1), BeforeValidator(_counted), AfterValidator(_distinct)] | None
    ) = None
    """A list, or how many. By default the ensemble's seed."""
    withhold: Literal["each"] | OneOrMore[str] | None = None
    """Stations to withhold, one at a time; `each` stands for all that have a name."""
    variable: str | None = None
    """The state variable to rank by. By default the first that is observed."""
