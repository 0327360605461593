"""From the numbers of the search to an experiment's keys, and the settings that the user has pinned."""

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from dacoupler.cycle.preparation import Prepared
from dacoupler.errors import InputError, Key, Problem, spell_key
from dacoupler.experiment.overrides import Override
from dacoupler.geometry import Length
from dacoupler.observations.source import RelativeError
from dacoupler.schemes.registry import scheme_name
from dacoupler.tuning.knobs import RADIUS, VERTICAL, Knobs, Values, error_key

NAME, REACH = ("scheme", "name"), ("scheme", "localization")


@dataclass(frozen=True)
class Pins:
    """Keys that stay as the experiment has them, with all below them. One that it lacks stays away."""

    keys: Sequence[Key]

    @classmethod
    def of(cls, written: Sequence[str], prepared: Prepared) -> Self:
        pins, experiment = cls([Override.of(each, None, "--pin").key for each in written]), prepared.experiment
        known = [*_possible(prepared)]
        for key in pins.keys:
            if not any(each[: len(key)] == key for each in known):
                examples = "observations[0].error, model_error, model_error.NAME.length or scheme.localization"
                raise InputError(
                    Problem(f"`tune` does not change {spell_key(key)}. Pin such keys as {examples}.", place="--pin")
                )
        for key in experiment.provenance.blanks:
            if key[0] != "observations" and pins.hold(key):
                raise InputError(Problem("this is pinned, so give its value.", key))
            if key[0] == "parameters" and key[1] not in experiment.single_parameters:
                raise InputError(Problem("`tune` does not find the prior of a field. Give it.", key))
        return pins

    def hold(self, key: Key) -> bool:
        return any(key[: len(each)] == each for each in self.keys)


def _possible(prepared: Prepared) -> Iterator[Key]:
    experiment = prepared.experiment
    yield from (NAME, RADIUS, VERTICAL)
    yield from (error_key(index, part) for index in range(len(experiment.observations)) for part in ("std", "fraction"))
    for name in experiment.model.state:
        yield from (("model_error", name, part) for part in ("std", "fraction", "field", "length", "layers"))
    for heading, names in (("parameters", experiment.parameters), ("forcing_error", experiment.forcing_error)):
        yield from ((heading, name, part) for name in names for part in ("std", "timescale", "length"))


def stated_values(prepared: Prepared) -> dict[Key, float]:
    """The experiment's own settings, as the search counts them."""
    experiment, fields, found = prepared.experiment, prepared.context.layout.fields, dict[Key, Any]()
    for index, source in enumerate(experiment.observations):
        error = (
            source.error if isinstance(source.error, RelativeError) else RelativeError.model_construct(std=source.error)
        )
        found |= {error_key(index, "std"): error.std, error_key(index, "fraction"): error.fraction}
    for name, noise in experiment.model_error.items():
        space, key = fields[name].grid.space, ("model_error", name)
        found |= {(*key, "std"): noise.std, (*key, "fraction"): noise.fraction, (*key, "layers"): noise.layers or 0}
        found[(*key, "length")] = space.measure(noise.length) if noise.length and space.axes else 0
    for heading, specs in (("parameters", experiment.single_parameters), ("forcing_error", experiment.forcing_error)):
        for name, spec in specs.items():
            found |= {(heading, name, "std"): spec.std, (heading, name, "timescale"): float(spec.timescale or 0)}
            if heading == "forcing_error" and spec.length and (space := prepared.forcing.fields[name].grid.space).axes:
                found[heading, name, "length"] = space.measure(spec.length)
    if reach := experiment.localization:
        spaces = [each.grid.space for each in fields.values() if each.grid.space.axes]
        found[RADIUS] = spaces[0].measure(reach.radius) if reach.radius and spaces else 0
        found[VERTICAL] = (reach.vertical or Length(0)).amount
    return {key: value for key, value in found.items() if value and key[:3] not in experiment.provenance.blanks}


@dataclass(frozen=True)
class Settings:
    stated: Mapping[str, Any]  # the user's keys
    prepared: Prepared
    pins: Pins
    knobs: Knobs  # without the pinned ones
    options: Mapping[str, Any] = field(default_factory=dict)  # of `venkf`

    @property
    def start(self) -> Values:
        """The knobs' starts, and the settings that are not searched for."""
        stays = {
            key: value
            for key, value in stated_values(self.prepared).items()
            if self.pins.hold(key) or (key[0] in ("parameters", "forcing_error") and key not in self.knobs)
        }
        return stays | {key: each.rounded(each.start) for key, each in self.knobs.items()}

    def keys(self, values: Values, scheme: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The user's experiment with these values. By default it has `venkf`, whose model error needs no members."""
        keys, written = deepcopy(dict(self.stated)), self.prepared.experiment.provenance.written
        keys["observations"] = _as_list(keys["observations"])
        keys["model_error"] = {
            name: self._kept(name, noise or {}) for name, noise in keys.get("model_error", {}).items()
        }
        for heading, name, _ in self.prepared.experiment.provenance.blanks:
            if heading == "parameters":
                keys[heading][name] = dict(written[heading][name])
        for index, source in enumerate(keys["observations"]):
            if any(key[:2] == ("observations", index) for key in self.knobs):
                source["error"] = {
                    part: values[key] for part in ("std", "fraction") if (key := error_key(index, part)) in values
                }
        keys["scheme"] = self._scheme(scheme)
        if scheme:  # It has no members.
            keys.get("output", {}).pop("keep_anomalies", None)
            keys.get("ensemble", {}).pop("spread", None)
        for key, knob in self.knobs.items():
            if key not in values:
                continue
            section: Any = keys
            for part in key[:-1]:
                section[part] = (section[part] if isinstance(part, int) else section.get(part)) or {}
                section = section[part]
            section[key[-1]] = knob.written(values[key])
        return _tidied(keys, self.prepared)

    def _kept(self, name: str, noise: Mapping[str, Any]) -> dict[str, Any]:
        """Of a variable's model error. A map of sizes says more than the readings can."""
        parts = {"field" if isinstance(each, dict) else part: each for part, each in noise.items()}
        return {
            part: each for part, each in parts.items() if part == "field" or self.pins.hold(("model_error", name, part))
        }

    def _scheme(self, chosen: Mapping[str, Any] | None) -> dict[str, Any]:
        own = self.stated.get("scheme")
        own = deepcopy(own) if isinstance(own, dict) else {}
        reach = {
            part: each for part, each in (own.pop("localization", None) or {}).items() if self.pins.hold((*REACH, part))
        }
        named = (
            {"name": scheme_name(self.prepared.experiment.scheme), **own}
            if self.pins.hold(NAME)
            else {"name": "venkf", **self.options}
        )
        return {**(chosen or named), **({"localization": reach} if reach else {})}


def _as_list(sources: Any) -> list[dict[str, Any]]:
    return sources if isinstance(sources, list) else [sources]


def _tidied(keys: dict[str, Any], prepared: Prepared) -> dict[str, Any]:
    """In the short forms. Readings that are only scored need an error too, and borrow one."""
    sources = keys["observations"]
    for source in sources:
        if isinstance(source.get("error"), dict) and source["error"].keys() == {"std"}:
            source["error"] = source["error"]["std"]
    for index in lacking_errors(prepared):
        alike = (each for each in sources if each.get("error") and each["variable"] == sources[index]["variable"])
        sources[index]["error"] = sources[index].get("error") or deepcopy(next(alike, {"error": 1})["error"])
    keys["model_error"] = {
        name: each for name, each in keys["model_error"].items() if each.keys() & {"std", "field", "fraction"}
    }
    return {name: each for name, each in keys.items() if name not in ("model_error", "output", "ensemble") or each}


def lacking_errors(prepared: Prepared) -> list[int]:
    """The sources with readings for which neither their file nor the experiment states an error."""
    experiment, readings = prepared.experiment, prepared.observations
    return [
        index
        for index, source in enumerate(experiment.observations)
        if ("observations", index, "error") in experiment.provenance.blanks
        and np.any(readings.error[readings.source == index] == source.error)
    ]
