"""The end of every cycle, whichever the scheme: the last update, and the account of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dacoupler.analysis.editing import Editor, perturb
from dacoupler.analysis.ensemble import Rule, refill_weights
from dacoupler.analysis.innovations import Comparison, sites_of
from dacoupler.analysis.parameters import Cast, information, revise_parameters
from dacoupler.analysis.task import CENTRAL, FREE, TRUTH, Context, Outcome, Record, States, Task, Values
from dacoupler.analysis.update import FieldResult, Team
from dacoupler.arrays import Floats, Ints, Sparse, rms
from dacoupler.covariance.streams import Streams
from dacoupler.observations.table import Observations, Status
from dacoupler.schemes.base import Apply, Block, Filter
from dacoupler.schemes.tuning import FIRST_INFLATION, adapted_inflation
from dacoupler.state.restart import OpenRestarts, Restart


def sources_of(task: Task) -> dict[str, Restart]:
    """What each target starts as a copy of."""
    return {
        name: task.forecasts.get(name) or task.forecasts[task.centre[0] if name in task.followers else task.members[0]]
        for name in task.targets
    }


def team_of(task: Task, restarts: Mapping[str, Restart]) -> Team:
    """Members without a target are only read."""
    return Team(
        [restarts.get(name, task.forecasts[name]) for name in task.members],
        restarts[CENTRAL] if task.has_central else None,
        [restarts[name] for name in task.lost],
        [restarts[name] for name in task.followers],
        frozenset(task.forecasts[name] for name in task.members if name not in restarts),
    )


def perturb_truth(context: Context, task: Task, restarts: Mapping[str, Restart]) -> None:
    if TRUTH in restarts and context.truth_error:
        streams = Streams((context.experiment.twin_seed, task.cycle, "truth"))
        perturb(context.of_truth, [restarts[TRUTH]], context.truth_error, streams)


def whole_state(context: Context, restart: Restart) -> States:
    with OpenRestarts() as files:
        fields = context.layout.fields
        return {name: np.where(field.active, files.read(restart, field), np.nan) for name, field in fields.items()}


def forecast_figures(context: Context, task: Task, comparison: Comparison) -> dict[str, Any]:
    """The diagnostics that are known before the scheme has done anything."""
    experiment, seen = context.experiment, comparison.seen
    figures: dict[str, Any] = {"time": task.end, "assimilated": len(seen.error) if seen else 0}
    figures["members"] = len(task.members)
    if experiment.scheme.inflation == "adaptive":
        last = float(task.memory.get("inflation", FIRST_INFLATION))
        figures["inflation"] = adapted_inflation(last, seen) if seen else last
    if seen and experiment.scheme.knows_forecast_spread:
        spread = comparison.observations.outcome["forecast_spread"][comparison.observations.having(Status.ASSIMILATED)]
        figures["innovation_ratio"] = rms(seen.departure / np.hypot(spread, seen.error))
        figures["forecast_spread"], figures["observation_error"] = rms(spread), rms(seen.error)
    if seen and seen.members > 1 and experiment.single_parameters:
        figures |= information(experiment.single_parameters, task.parameters, task.members, seen)
    return figures


@dataclass(frozen=True)
class Ending:
    context: Context
    task: Task
    comparison: Comparison  # of the last run
    observations: Observations  # with the outcome of the first
    figures: Mapping[str, Any]
    forecast: States | None = None  # if the last run was not the first

    def outcome(self, editor: Editor, restarts: Mapping[str, Restart], update: Apply, parameters: Values) -> Outcome:
        """`parameters` are those of the last run."""
        context, task, experiment = self.context, self.task, self.context.experiment
        rule = self._rule(update)
        watch = {name: self._watched_cells(name) for name in context.layout.fields}
        results = editor.update(rule, self.comparison.noises, watch, relax=True)
        cast = Cast(task.members, task.has_central, task.lost, task.followers)
        parameters, estimates = revise_parameters(context, parameters, cast, rule, relax_towards=task.parameters)
        if self.forecast:
            results = {name: replace(each, forecast=self.forecast[name]) for name, each in results.items()}

        references = {name: whole_state(context, restarts[name]) for name in (FREE, TRUTH) if name in restarts}
        references |= task.known
        analysis = {name: (each.estimate, each.spread, each.estimate - each.forecast) for name, each in results.items()}
        series: dict[str, Record] = {"analysis": {**analysis, **estimates}}
        for member, state in references.items():
            values = {**experiment.settings_of(member == TRUTH), **parameters.get(member, {})}
            series[member] = {
                **{name: (each, 0 * each) for name, each in state.items()},
                **{name: (values[name], 0.0) for name in estimates},
            }

        diagnostics = {**self.figures, **_field_figures(results, references)}
        for name, (estimate, spread) in estimates.items():
            diagnostics |= {f"{name}_estimate": estimate, f"{name}_spread": spread}
            diagnostics |= {f"{name}_truth": series[TRUTH][name][0]} if TRUTH in series else {}
        memory = {"inflation": np.array(self.figures["inflation"])} if "inflation" in self.figures else {}
        kept = {name: own for name, own in parameters.items() if name in restarts or name == TRUTH}
        return Outcome(restarts, kept, series, self._with_analysis(results, watch, rule), diagnostics, memory)

    def _rule(self, update: Apply) -> Rule:
        task, scheme = self.task, self.context.experiment.scheme
        streams = Streams((self.context.experiment.ensemble.seed, task.cycle, "refill"))
        rule = Rule(
            update, task.has_central, refill=refill_weights(len(task.members), len(task.lost), streams.generator())
        )
        if not self.comparison.seen:
            return rule
        return replace(rule, inflation=self.figures.get("inflation", scheme.inflation), relaxation=scheme.relaxation)

    def _watched_cells(self, name: str) -> Ints:
        cells = (view.cells for view in self.comparison.views if view.field.name == name)
        return np.unique(np.concatenate([np.zeros(0, np.int64), *cells]))

    def _with_analysis(self, results: Mapping[str, FieldResult], watch: Mapping[str, Ints], rule: Rule) -> Observations:
        task, count, scheme = self.task, len(self.observations), self.context.experiment.scheme
        analysis, spread = np.full((2, count), np.nan)
        members = np.full((count, len(task.members)), np.nan)
        own_spread = np.zeros(count, bool)
        for view in self.comparison.views:
            result, at = results[view.field.name], np.searchsorted(watch[view.field.name], view.cells)
            analysis[view.rows] = view.seen(task.centre, result.estimate.reshape(-1, 1)[view.cells]).mean(axis=1)
            members[view.rows], spread[view.rows] = view.seen(task.members, result.watched[at]), 0
            if result.watched_root is not None:
                spread[view.rows] = np.linalg.norm(view.operator @ result.watched_root[at], axis=1) / view.share
                own_spread[view.rows] = True
            elif view.from_history and isinstance(scheme, Filter) and scheme.has_ensemble:
                rows = view.rows[view.is_early]
                analysis[rows], members[rows] = self._at_own_times(rows, rule)
        outcome = {"analysis": analysis, "spread": spread}
        if len(task.members) > 1:
            outcome["spread"] = np.where(own_spread, spread, members.std(axis=1, ddof=1))
            if scheme.has_ensemble and count:
                outcome |= {f"quantile {q}": np.quantile(members, q, axis=1) for q in self.context.quantiles}
        return self.observations.with_outcome(outcome)

    def _at_own_times(self, rows: Ints, rule: Rule) -> tuple[Floats, Floats]:
        """What the history file showed is analyzed like cells of the state, since the last state cannot tell."""
        comparison, size = self.comparison, len(self.task.members)
        centre, anomalies = comparison.observations.outcome["forecast"][rows], comparison.anomalies[rows]
        if not len(rows):
            return centre, anomalies
        ((_, places),) = sites_of(self.context, comparison.observations[rows]).groups
        noise = _SiteError(comparison.noise_root[rows], comparison.noise_draws) if comparison.noises else None
        step = rule(Block(places, centre[:, None], anomalies[:, None], noise))
        members = centre[:, None] + anomalies + step.members[:, 0, :size]
        return members.mean(axis=1) if step.estimate is None else centre + step.estimate[:, 0], members


@dataclass(frozen=True)
class _SiteError:
    root: Sparse
    at_knots: Floats

    def draws(self) -> Floats:
        return self.spread(self.at_knots)

    def spread(self, at_knots: Floats) -> Floats:
        return np.asarray(self.root @ at_knots)[:, None]


def _field_figures(results: Mapping[str, FieldResult], references: Mapping[str, States]) -> dict[str, float]:
    diagnostics: dict[str, float] = {}
    for name, result in results.items():
        figures = {
            "spread": rms(result.spread),
            "increment": rms(result.estimate - result.forecast),
            "clipped_cells": result.clipped_cells,
            "clipped_amount": result.clipped_amount,
            "partly_missing": result.partly_missing,
        }
        if TRUTH in references:
            estimates = {"forecast": result.forecast, "analysis": result.estimate}
            estimates |= {FREE: references[FREE][name]} if FREE in references else {}
            figures |= {f"{kind}_rmse": rms(each - references[TRUTH][name]) for kind, each in estimates.items()}
        diagnostics |= {f"{name}_{figure}": value for figure, value in figures.items()}
    return diagnostics
