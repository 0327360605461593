"""Whether the scheme can do what the experiment asks of it, on this model."""

import itertools
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from dacoupler.analysis.task import Context
from dacoupler.arrays import Floats
from dacoupler.cf.parametric import SIGMA
from dacoupler.ensemble.stored import KeptAnomalies
from dacoupler.errors import InputError, Problem, Problems, listed
from dacoupler.experiment import Experiment
from dacoupler.experiment.sections import DEFAULT_SIZE
from dacoupler.observations.operators.placing import needs_of, points_of
from dacoupler.observations.operators.registry import INTERPOLATION
from dacoupler.observations.outputs import is_output
from dacoupler.observations.table import COMPARED, Observations, Status, codes_of, row_codes
from dacoupler.schemes import Filter, Iterative, Localization
from dacoupler.schemes.bfn import BackAndForth
from dacoupler.schemes.etkf import ETKF
from dacoupler.schemes.free import Free
from dacoupler.schemes.nudging import Nudging
from dacoupler.schemes.registry import scheme_name
from dacoupler.schemes.scheme import Unknowns
from dacoupler.state.layout import Layout
from dacoupler.state.slopes import depends_on_state, is_analyzed_itself


def check_suitability(experiment: Experiment, layout: Layout, problems: Problems) -> None:
    scheme, name, singles = experiment.scheme, scheme_name(experiment.scheme), experiment.single_parameters
    assimilated = [each for each in experiment.observations if each.withhold is not True]
    unknowns = Unknowns(
        values=sum(int(field.active.sum()) for field in layout.fields.values()) + len(singles),
        parameters=list(singles),
        parameter_fields=[each for each in experiment.parameters if each not in singles],
        has_model_error=bool(experiment.model_error),
        recovered=list(experiment.model.recovered) if experiment.model.backward else None,
        has_damped_parameters=any(each.damping != 1 for each in experiment.parameters.values()),
        has_operators=any(
            each.operator != INTERPOLATION or not is_analyzed_itself(layout.all[each.variable], layout)
            for each in assimilated
        ),
        without_slopes=[
            each.variable for each in assimilated if not depends_on_state(layout.all[each.variable], layout)
        ],
    )
    for objection in scheme.objections(unknowns):
        problems.add(("scheme",), objection)
    if experiment.ensemble.minimum and (
        isinstance(scheme, Iterative) or not scheme.has_ensemble or experiment.parts > 1
    ):
        what = "a window in `parts`" if experiment.parts > 1 else name
        problems.add(("ensemble", "minimum"), f"{what} cannot go on with fewer members. Remove this.")
    if experiment.parts > 1 and experiment.forcing_error:
        problems.add(("scheme", "parts"), "the parts would not get the window's `forcing_error` again. Remove one.")
    if experiment.forecasts and not experiment.model.state:
        problems.add(("forecasts",), "without a `state` no restart holds the estimate. Use `dacoupler forecast`.")
    _check_treatments(experiment, problems)
    _check_errors(experiment, layout, problems)
    if experiment.output.keep_anomalies and not scheme.has_ensemble:
        problems.add(("output", "keep_anomalies"), f"{name} has no members whose anomalies it could keep. Remove this.")
    for index, source in enumerate(experiment.observations):
        if source.reject and not scheme.knows_forecast_spread:
            problems.add(
                ("observations", index, "reject"), f"{name} has no spread of the forecast to judge by. Remove this."
            )
    if experiment.localization:
        _check_localization(
            experiment.localization,
            layout,
            {each.variable for each in experiment.observations} & layout.fields.keys(),
            problems,
        )


def _check_treatments(experiment: Experiment, problems: Problems) -> None:
    for name, spec in experiment.model.state.items():
        for key in (key for key in ("transform", "conserve") if getattr(spec, key)):
            if not experiment.scheme.has_ensemble and not isinstance(experiment.scheme, Free):
                words = f"{scheme_name(experiment.scheme)} has no ensemble, and cannot honour this. Use `hybrid`."
                problems.add(("model", "state", name, key), words)
            elif key == "transform" and name in experiment.parameters:
                problems.add(("model", "state", name, key), f"{name} is a parameter. Give that `log: true` instead.")


def _check_errors(experiment: Experiment, layout: Layout, problems: Problems) -> None:
    scheme, name = experiment.scheme, scheme_name(experiment.scheme)
    for index, source in enumerate(experiment.observations if not isinstance(scheme, Free) else ()):
        if source.bias and (isinstance(scheme, Iterative) or not uses_model_error(experiment)):
            problems.add(
                ("observations", index, "bias"), f"{name} cannot estimate a bias. Use a filter such as `venkf`."
            )
        with problems.at("observations", index, "correlation"):
            if source.correlation and isinstance(scheme, Nudging | BackAndForth):
                raise InputError(f"{name} has no use for the readings' errors. Remove this.")
            if source.correlation and not (space := layout.all[source.variable].grid.space).axes:
                raise InputError(
                    f"{source.variable} has no horizontal coordinates to be correlated along. Remove this."
                )
            if source.correlation:
                space.measure(source.correlation.length)


def uses_model_error(experiment: Experiment) -> bool:
    return experiment.scheme.takes_model_error_as is not None


def refuse_for_one_analysis(experiment: Experiment) -> None:
    if not experiment.observations:
        raise InputError(Problem("an analysis needs some.", ("observations",)))
    if not isinstance(experiment.scheme, Filter):
        message = f"{scheme_name(experiment.scheme)} runs the model itself, so it needs `dacoupler run`."
        raise InputError(Problem(message, ("scheme",)))
    if experiment.scheme.inflation == "adaptive":
        message = "`analyze` remembers nothing from call to call. Give a number, or use `relaxation`."
        raise InputError(Problem(message, ("scheme", "inflation")))
    for key in (key for key, is_set in (("lag", experiment.lag), ("parts", experiment.parts > 1)) if is_set):
        raise InputError(Problem("this needs `dacoupler run`.", ("scheme", key)))
    for index, source in enumerate(experiment.observations):
        if source.bias:
            raise InputError(Problem("`analyze` remembers no bias from call to call.", ("observations", index, "bias")))
        if not source.file:
            raise InputError(Problem("`analyze` runs no truth to draw from. Name a `file`.", ("observations", index)))


def as_filter(experiment: Experiment) -> Filter:
    """Its scheme, or one that takes about as long for an analysis and needs no further trial."""
    return experiment.scheme if isinstance(experiment.scheme, Filter) else ETKF(localization=experiment.localization)


def _check_localization(
    localization: Localization, layout: Layout, observed: Collection[str], problems: Problems
) -> None:
    for field in layout.fields.values():
        with problems.at("scheme", "localization", "radius"):
            if field.grid.space.axes and localization.radius:
                field.grid.space.measure(localization.radius)
    if localization.vertical:
        key = ("scheme", "localization", "vertical")
        verticals = [field.vertical for field in layout.fields.values() if field.vertical]
        in_lengths = {each.is_length for each in verticals}
        if not in_lengths:
            problems.add(key, "no state variable has layers. Remove this, or give the model a `vertical`.")
        elif len(in_lengths) > 1:
            problems.add(key, "some variables' layers have depths and others' have none. Give each a `vertical`.")
        elif localization.vertical.in_metres and in_lengths != {True}:
            problems.add(key, "the layers have no depths. Give a bare number, or give the model a `vertical`.")
        elif not localization.vertical.in_metres and any(each.levels.metres != 1 for each in verticals):
            problems.add(
                key, f"the layers are not given in metres, so this needs a unit, as in {localization.vertical}m."
            )
        elif (flat := [name for name in observed if not layout.fields[name].vertical]) and any(
            each.downward is None for each in verticals
        ):
            problems.add(
                key,
                f"{listed(sorted(flat))} is observed at the surface, and nothing tells which layer lies there. "
                "Give the model a `vertical` with `positive` or `top`.",
            )


def can_localize(context: Context, observations: Observations, localization: Localization) -> bool:
    """Whether the state and the readings have the places and the depths that it takes."""
    experiment, problems = context.experiment.model_copy(update={"scheme": ETKF(localization=localization)}), Problems()
    variables = {each.variable for each in experiment.observations}
    _check_localization(localization, context.layout, variables & context.layout.fields.keys(), problems)
    check_places_of_outputs(replace(context, experiment=experiment), observations, problems)
    are_placed = all(context.layout.all[name].grid.space.axes for name in variables)
    return not problems.found and (are_placed or not localization.radius)


def check_station_series(context: Context, observations: Observations) -> None:
    """A history of station series has one number for each name."""
    if not (history := context.history) or not history.spec.stations:
        return
    cure = "Leave it out of `variables`, or have the model write whole fields."
    compared, users = observations[observations.having(*COMPARED)], defaultdict(list)
    for index in np.unique(compared.source).tolist():
        if is_output(context.layout.all[(source := context.experiment.observations[index]).variable]):
            continue
        for field, elsewhere in needs_of(source, points_of(compared[compared.source == index]), context.layout):
            if history.holds(field):
                users[field.name].append(index)
                if elsewhere:
                    raise InputError(f"{source.quantity} needs {field.name} away from the stations' series. {cure}")
    for name, indices in users.items():
        own, field = compared[np.isin(compared.source, indices)], context.layout.fields[name]
        if (own.station == "").any():
            raise InputError(f"some observations of {name} name no station, so no series is theirs. {cure}")
        stations, levels = (
            codes_of(own.station),
            [own.position[axis] for axis in own.position.keys() - field.grid.space.axes],
        )
        if len(np.unique(row_codes([stations, *levels]))) > len(np.unique(stations)):
            raise InputError(f"a station observes {name} at several levels, and its series has only one. {cure}")


def check_places_of_outputs(context: Context, observations: Observations, problems: Problems) -> None:
    """With a radius, an observation without a place would correct nothing that has one."""
    localization = context.experiment.localization
    for index, source in enumerate(context.experiment.observations if localization and localization.radius else ()):
        field, rows = (
            context.layout.all[source.variable],
            (observations.source == index) & observations.having(Status.ASSIMILATED),
        )
        for axis in field.grid.space.axes if is_output(field) and rows.any() else ():
            if axis not in observations.position or np.isnan(observations.position[axis][rows]).any():
                words = f"with a `radius`, its readings need their {axis}. Give a `position`, or `stations`."
                problems.add(("observations", index), words)


def check_means(experiment: Experiment, observations: Observations, edges: Floats, problems: Problems) -> None:
    """Only members can carry the uncertainty of a mean's earlier part into the window where it ends."""
    if experiment.scheme.has_ensemble or not isinstance(experiment.scheme, Iterative) or not observations.span.any():
        return
    means = observations[observations.having(Status.ASSIMILATED) & (observations.span > 0)]
    slack = 1e-6 * means.span
    spans_windows = np.searchsorted(edges, means.time - means.span + slack) < np.searchsorted(edges, means.time - slack)
    for index in np.unique(means.source[spans_windows]).tolist():
        problems.add(
            ("observations", index),
            f"{scheme_name(experiment.scheme)} cannot use a mean that spans several windows. Choose windows that hold "
            "each mean whole, or a scheme with an ensemble, or say `mean: false`.",
        )


def _about_precision(layout: Layout) -> list[str]:
    return [
        f"Warning: {name} is written in steps of {field.resolution:g}, so its corrections are rounded to that. "
        + (
            "If it is real, say `type: float`"
            if field.resolution == 1
            else "If the model reads any width, say `width: 0`"
        )
        + " under `variables`."
        for name, field in layout.stored.items()
        if field.resolution in (1, 0.1)
    ]


def _about_outputs(experiment: Experiment) -> list[str]:
    outputs = experiment.model.outputs
    return [
        f"{each.variable} is written as means, and each reading is compared with the one whose span holds its time. "
        "If the readings are means too, give their source a `mean`."
        for each in experiment.observations
        if each.variable in outputs and outputs[each.variable].mean and each.file and each.mean is None
    ]


def warnings_about(context: Context) -> list[str]:
    experiment, layout = context.experiment, context.layout
    samples_forcing = experiment.scheme.has_ensemble or isinstance(context.stored, KeptAnomalies)
    scheme, localization, found = experiment.scheme, experiment.localization, []
    keeps_covariance = isinstance(scheme, Iterative) and scheme.keeps_covariance
    idle = {
        "`ensemble.spread`": experiment.ensemble.spread and not scheme.has_ensemble and not keeps_covariance,
        "`model_error`": experiment.model_error and not scheme.takes_model_error_as,
        "`forcing_error`": any(each.std for each in experiment.forcing_error.values()) and not samples_forcing,
    }
    if unused := [key for key, is_idle in idle.items() if is_idle]:
        found.append(f"Warning: {scheme_name(scheme)} has no use for {' or '.join(unused)}.")
    size, count = experiment.ensemble.size or DEFAULT_SIZE, len(experiment.single_parameters)
    if scheme.has_ensemble and size <= count:
        found.append(
            f"Warning: {size} members cannot tell {count} parameters apart, so their estimates and spreads will "
            f"mislead. Use at least {count + 1}."
        )
    found += [
        f"Warning: {name} is written in steps of {field.resolution:g}, so `conserve` keeps its total only that closely."
        for name, field in layout.fields.items()
        if field.conserved is not None and field.resolution > 1e-6
    ]
    found += [
        f"Warning: the members are weighed before `conserve` takes back what the model error adds to {name}, so their "
        "weights are off. Put the noise on the forcing or on a parameter."
        for name in (experiment.model_error if scheme.weighs_members else ())
        if layout.fields[name].conserved is not None
    ]
    found += [
        f"Warning: the layers of {name} have no depths, so `conserve` weighs them alike. It can name their sizes."
        for name, field in layout.fields.items()
        if field.vertical and not field.vertical.is_length and field.conserved is not None
        if np.ptp(field.conserved, axis=1).max() == 0
    ]
    found += _about_precision(layout) + _about_outputs(experiment)
    formulas = {each.vertical.formula for each in layout.fields.values() if each.vertical and each.vertical.is_length}
    if localization and localization.vertical and not localization.vertical.in_metres and formulas - {None, SIGMA}:
        found.append(f"Warning: the vertical radius is taken to be in metres. Write it as {localization.vertical}m.")
    if not localization or not localization.radius:
        return found
    spaces = {field.grid.space: field.name for field in layout.fields.values() if field.grid.space.axes}
    if not spaces:
        found.append(
            "Warning: `radius` is horizontal, and the state has no horizontal coordinate, so nothing is localized."
        )
    observed = [layout.all[source.variable] for source in experiment.observations]
    if spaces and (unplaced := {field.name for field in observed if not field.grid.space.axes}):
        found.append(
            f"Warning: {listed(sorted(unplaced))} has no position. With a `radius`, its observations do not correct "
            f"{listed(spaces.values())}."
        )
    return found + [
        f"Warning: {spaces[one]} lies on {listed(one.axes)} and {spaces[other]} on {listed(other.axes)}. "
        "With localization, observations of one do not correct the other. If they share a domain, give both the "
        "same `coordinates` axes."
        for one, other in itertools.combinations(spaces, 2)
    ]
