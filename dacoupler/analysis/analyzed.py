"""The analysis at the observations."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dacoupler import weighted
from dacoupler.analysis.correction import Correction
from dacoupler.analysis.observe import Comparison
from dacoupler.analysis.simulated import Simulated, sites_of
from dacoupler.analysis.task import Context
from dacoupler.analysis.update import Posterior
from dacoupler.arrays import Floats, Ints, Sparse
from dacoupler.crps import noisy_members_crps
from dacoupler.ensemble.composition import ensemble_size
from dacoupler.ensemble.members import Ensemble
from dacoupler.observations.operators.sampling import Sampling
from dacoupler.observations.table import Status
from dacoupler.schemes import Advance, Block
from dacoupler.state.directions import nearest_turn
from dacoupler.state.field import Field
from dacoupler.state.restart import OpenRestarts


def at_observations(
    context: Context, comparison: Comparison, answer: Advance, posterior: Posterior
) -> tuple[dict[str, Floats], Floats]:
    """The analysis and its spread, as the operators simulate them from the analyzed cells; and the members."""
    simulated, count, forecasts = comparison.simulated, len(comparison.observations), comparison.simulated.forecasts
    centre, ordinary = simulated.columns(forecasts.centre), simulated.columns(forecasts.ordinary)
    analysis, members = np.full(count, np.nan), np.full((count, len(ordinary)), np.nan)
    forecast, weights = comparison.observations.outcome["forecast"], posterior.correction.weights[1]
    with OpenRestarts(context.layout.formats) as files:
        cells = _Analyzed(posterior, simulated, files)
        for each in simulated.sources:
            near = partial(nearest_turn, reference=forecast[each.rows, None], period=each.period)
            members[each.rows] = near(each.simulate(ordinary, cells.of_members))
            if not forecasts.central and (weights is not None or not each.operator.is_linear):
                analysis[each.rows] = weighted.mean(members[each.rows], weights)
            else:
                analysis[each.rows] = near(each.simulate(centre, cells.of_estimate)).mean(axis=1)
            if answer.applies_to_sites and len(rows := each.rows[each.is_beyond_cells]):
                analysis[rows], members[rows] = _regressed(context, comparison, posterior.correction, rows)

    spread = weighted.spread(members, weights) if len(ordinary) > 1 else np.where(np.isnan(analysis), np.nan, 0)
    if any(each.watched_root is not None for each in posterior.fields.values()):
        for each in simulated.sources:
            roots = [own.matrix @ cells.root(own.field, own.cells) for own in simulated.slopes_of(each)]
            share = 1 if each.averaging else each.samplings[0].share
            spread[each.rows] = np.linalg.norm(sum(roots), axis=1) / share if roots else np.nan
    is_sample = len(ordinary) > 1 and ensemble_size(context.experiment) > 0
    quantiles = context.quantiles if is_sample and count else ()
    outcome = {"analysis": analysis, "spread": spread}
    observations = comparison.observations
    if is_sample and (rows := np.flatnonzero(observations.having(Status.WITHHELD))).size:
        outcome["crps"] = np.full(count, np.nan)
        errors = weighted.alike(members[rows], weights) - observations.value[rows, None]
        outcome["crps"][rows] = noisy_members_crps(errors, observations.error[rows])
    return outcome | {
        f"quantile {q}": np.quantile(weighted.alike(members, weights), q, axis=1) for q in quantiles
    }, members


@dataclass(frozen=True)
class _Analyzed:
    """The samplings of the analysis. Cells of the state were kept as it went by, and others are read from the files."""

    posterior: Posterior
    simulated: Simulated
    files: OpenRestarts

    def of_members(self, sampling: Sampling) -> Floats:
        result, members = self.posterior.fields.get(sampling.field.name), self.simulated.forecasts.ordinary
        cells = result.watched[self._watched(sampling.field, sampling.cells)] if result else None
        return self._values(sampling, members, cells)

    def of_estimate(self, sampling: Sampling) -> Floats:
        result, centre = self.posterior.fields.get(sampling.field.name), self.simulated.forecasts.centre
        return self._values(sampling, centre, result.estimate.reshape(-1, 1)[sampling.cells] if result else None)

    def root(self, field: Field, cells: Ints) -> Floats:
        return np.asarray(self.posterior.fields[field.name].watched_root)[self._watched(field, cells)]

    def _watched(self, field: Field, cells: Ints) -> Ints:
        return np.searchsorted(self.posterior.watched[field.name], cells)

    def _values(self, sampling: Sampling, members: Ensemble, cells: Floats | None) -> Floats:
        written, columns = self.posterior.ensemble.by_name, self.simulated.columns(members)
        analyzed = [written.get(each.name, each).restart for each in members]
        cells = self.files.read_cells(analyzed, sampling.field, sampling.cells) if cells is None else cells
        values = sampling.values(columns, cells)
        if not sampling.layers or any(old == new for old, new in zip(members.restarts, analyzed, strict=True)):
            return values
        own = sampling.values(columns) + sampling.change_on_own_layers(columns, analyzed, self.files)
        return np.where(np.isnan(own), values, own)


def _regressed(context: Context, comparison: Comparison, correction: Correction, rows: Ints) -> tuple[Floats, Floats]:
    """What the last state cannot tell is analyzed like its cells, by its regression on the ensemble."""
    centre, anomalies = comparison.observations.outcome["forecast"][rows], comparison.anomalies[rows]
    estimate, members = centre.copy(), centre[:, None] + anomalies
    for some, places in sites_of(context, comparison.observations[rows]).groups:
        noise = _SiteError(comparison.noise_root[rows[some]], comparison.noise_draws) if comparison.noises else None
        step = correction.increments(Block(places, centre[some, None], anomalies[some, None], noise))
        members[some] += step.members[:, 0, : anomalies.shape[1]]
        estimate[some] = (
            weighted.mean(members[some], correction.weights[1])
            if step.estimate is None
            else centre[some] + step.estimate[:, 0]
        )
    return estimate, members


@dataclass(frozen=True)
class _SiteError:
    root: Sparse
    at_knots: Floats

    def draws(self) -> Floats:
        return self.spread(self.at_knots)

    def spread(self, at_knots: Floats) -> Floats:
        return np.asarray(self.root @ at_knots)[:, None]
