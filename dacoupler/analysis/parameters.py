"""The analysis of the parameters that are single numbers. They are one block, with a column for each."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dacoupler.analysis.correction import Correction
from dacoupler.analysis.revision import Sample, Treatment, revise
from dacoupler.analysis.task import Context
from dacoupler.arrays import Floats
from dacoupler.ensemble.members import Ensemble, Member
from dacoupler.ensemble.parameters import persistence
from dacoupler.experiment.sections import Parameter
from dacoupler.geometry import Places
from dacoupler.schemes.base import Block, Increments, Innovations, centred
from dacoupler.schemes.iterative import Prior
from dacoupler.schemes.scalars import explained_shares

_COARSE_STEP = 0.1


def as_controls(specs: Mapping[str, Parameter], members: Sequence[Member]) -> Floats:
    """(parameters, members), as logarithms where they are estimated so."""
    rows = [
        [(math.log if spec.log else float)(each.parameters[name]) for each in members] for name, spec in specs.items()
    ]
    return np.array(rows).reshape(len(specs), len(members))


def _limits(specs: Mapping[str, Parameter]) -> Floats:
    """(parameters, 2): the bounds of the controls."""
    bounds = np.array([spec.bounds for spec in specs.values()]).reshape(-1, 2)
    logs = np.array([spec.log for spec in specs.values()], bool)
    with np.errstate(divide="ignore"):
        bounds[logs] = np.log(np.maximum(bounds[logs], 0))
    return bounds


def prior_of(context: Context, centre: Ensemble, elapsed: float) -> Prior:
    specs = context.experiment.single_parameters
    controls = as_controls(specs, centre)
    bounds = _limits(specs)
    return Prior(
        controls.mean(axis=1),
        np.array([spec.std for spec in specs.values()]),
        bounds[:, 0],
        bounds[:, 1],
        np.array([persistence(spec, elapsed) for spec in specs.values()]),
        centred(controls),
        _COARSE_STEP if context.layout.has_single_precision else 0,
    )


def correct_parameters(context: Context, correction: Correction) -> tuple[Ensemble, dict[str, tuple[float, float]]]:
    """The targets with their new values, and each parameter's estimate and spread."""
    specs, prior, estimates = context.experiment.single_parameters, correction.prior, {}
    if not specs:
        return correction.targets, {}
    centre = as_controls(specs, prior.centre).mean(axis=1)[:, None]
    anomalies = as_controls(specs, prior.ordinary) - centre
    places, columns = Places.everywhere(len(specs)), np.arange(len(specs))
    stored = correction.stored.of_parameters(specs)[:, None] if correction.stored else None
    step = correction.increments(Block(places, centre, anomalies[:, None], columns=columns, stored=stored))

    values: dict[str, dict[str, float]] = {name: {} for name in correction.targets.by_name}
    limits = _limits(specs).T
    for index, (name, spec) in enumerate(specs.items()):
        treatment = Treatment.of(context, name)
        anchor = _sample(treatment, correction.anchor) if correction.anchor else None
        own_step = _short_of_bounds(_row_of(step, index), centre[index] + anomalies[index], limits[:, index])
        revision = revise(
            replace(_sample(treatment, prior), parents=correction.parents, weights=correction.weights), own_step, anchor
        )
        estimates[name] = spec.nearest(revision.estimate.item()), revision.spread.item()
        moved = zip([*prior.ordinary, *correction.redrawn], revision.increments[0, 0].tolist(), strict=True)
        members = {each.name: spec.nearest(each.parameters[name] + increment) for each, increment in moved}
        for member, own in values.items():
            own[name] = members.get(member, estimates[name][0])
    return Ensemble(replace(each, parameters=values[each.name]) for each in correction.targets), estimates


def _short_of_bounds(step: Increments, members: Floats, limits: Floats) -> Increments:
    """Members that would all be clipped to one bound would never differ again. They stop there together instead."""
    wanted, (low, high) = members + step.members[0, 0, : len(members)], limits
    if len(members) < 2 or (wanted.max() > low and wanted.min() < high):
        return step
    return replace(step, members=step.members + (low - wanted.min() if wanted.max() <= low else high - wanted.max()))


def _sample(treatment: Treatment, ensemble: Ensemble) -> Sample:
    members = np.array([each.parameters[treatment.name] for each in ensemble.ordinary], float)
    central = np.array([[ensemble.central.parameters[treatment.name]]]) if ensemble.central else None
    return Sample(treatment, members[None, None], central, np.ones((1, 1), bool))


def _row_of(step: Increments, index: int) -> Increments:
    row = slice(index, index + 1)
    estimate, root = (None if each is None else each[row] for each in (step.estimate, step.root))
    return Increments(step.members[row], estimate, root)


def information(specs: Mapping[str, Parameter], members: Ensemble, innovations: Innovations) -> dict[str, float]:
    """The share of each parameter's variance that the observations explain, and the share that chance would."""
    directions, shares = explained_shares(innovations)
    figures = {"explained_by_chance": float(shares.sum() / (len(members) - 1))}
    for name, anomalies in zip(specs, centred(as_controls(specs, members)), strict=True):
        figures[f"{name}_explained"] = float(shares @ (anomalies @ directions) ** 2 / (anomalies @ anomalies or 1))
    return figures
