"""All sources' simulated observations. From each member, only the cells that they touch are read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from dacoupler.analysis.carrying import carried_sums
from dacoupler.analysis.sampler import Sampler
from dacoupler.analysis.task import Context, Task
from dacoupler.analysis.workers import Workers
from dacoupler.arrays import Floats, Ints, Sparse
from dacoupler.clock import round_off
from dacoupler.covariance.noise import drop_empty_columns
from dacoupler.covariance.taper import Domain, Sites
from dacoupler.ensemble.members import Ensemble
from dacoupler.errors import RunError
from dacoupler.geometry import Places, Space
from dacoupler.observations.operators.sampling import Trajectories, Trajectory
from dacoupler.observations.operators.simulation import Simulation
from dacoupler.observations.outputs import is_output
from dacoupler.observations.table import SIMULATED, Observations, Status
from dacoupler.state.field import Field
from dacoupler.state.layout import Layout
from dacoupler.state.restart import MemberFiles, OpenRestarts
from dacoupler.state.slopes import depends_on_state, is_analyzed_itself, slopes_by_state

# The outcome that holds each observation's depth, for vertical localization.
_SITE_DEPTH = "site_depth"


@dataclass(frozen=True)
class Slope:
    """H, from some cells of a state variable to some of the window's observations."""

    rows: Ints
    field: Field
    cells: Ints
    background: Floats  # in those cells
    matrix: Sparse


@dataclass(frozen=True)
class Simulated:
    observations: Observations  # with those flagged whose cells have left the state since they were read
    forecasts: Ensemble
    sources: Sequence[Simulation]
    layout: Layout
    is_static: bool

    def columns(self, members: Ensemble) -> list[int]:
        places = {name: index for index, name in enumerate(self.forecasts.by_name)}
        return [places[member.name] for member in members]

    def of(self, members: Ensemble) -> Floats:
        """(observations, members), with NaN for the observations that are not compared with the model."""
        values, columns = np.full((len(self.observations), len(members)), np.nan), self.columns(members)
        for each in self.sources:
            values[each.rows] = own = each.simulate(columns)
            for row, column in () if np.isfinite(own).all() else np.argwhere(~np.isfinite(own)):
                if not members[column].role.is_passive:
                    station = f" at {name}" if (name := self.observations.station[each.rows[row]]) else ""
                    raise RunError(f"member {members[column].name}: {each.source.quantity}{station} is not finite.")
        return values

    @cached_property
    def linearized(self) -> list[Slope]:
        """About the background, for each state variable that each source depends on."""
        return [slope for each in self.sources for slope in self.slopes_of(each)]

    def slopes_of(self, source: Simulation) -> list[Slope]:
        centre, layout, found = self.columns(self.forecasts.centre), self.layout, []
        for own, matrix in source.linearized(centre, is_static=self.is_static):
            if is_analyzed_itself(own.field, layout):
                found.append(Slope(source.rows, own.field, own.cells, own.last_of(centre).mean(axis=1), matrix))
            elif depends_on_state(own.field, layout) and not is_output(own.field):
                with OpenRestarts(layout.formats) as files:
                    restarts = self.forecasts.centre.restarts
                    for state, inner in slopes_by_state(own.field, layout, MemberFiles(files, restarts[0])):
                        chained, cells = drop_empty_columns(sparse.csr_array(matrix @ inner[own.cells]))
                        values = files.read_cells(restarts, state, cells).mean(axis=1)
                        found.append(Slope(source.rows, state, cells, values, chained))
        return found


def simulate(context: Context, task: Task, *, is_static: bool) -> Simulated | None:
    """None if the trial has failed. One that has lost sight of an observation cannot be compared with the others."""
    forecasts, wanted, localization = task.forecasts, task.search.observations, context.experiment.localization
    if not forecasts:
        return None
    if task.search.leg:
        wanted = wanted[np.abs(wanted.time - task.span[1]) <= round_off(task.span[1])]
        wanted = replace(wanted, span=0 * wanted.span)
    sums, is_late = carried_sums(task.search.memory, wanted, task.window.start, forecasts)
    compared, depths = wanted.having(*SIMULATED) & ~is_late, np.full(len(wanted), np.nan)
    sources, outside, dry = [], np.zeros(len(wanted), bool), compared.copy()
    with OpenRestarts(context.layout.formats) as files:
        sampler = Sampler(context, forecasts, _trajectories(context, task, is_static), files)
        for index in np.unique(wanted.source[compared]):
            rows = np.flatnonzero(compared & (wanted.source == index))
            simulation, is_in_grid, depths[rows] = sampler.of(index, wanted[rows], sums[rows])
            sources.append(replace(simulation, rows=rows[simulation.rows]))
            outside[rows], dry[sources[-1].rows] = ~is_in_grid, False
    observations = wanted.with_outcome({_SITE_DEPTH: depths}) if localization and localization.vertical else wanted
    observations = observations.flagged(is_late, Status.LATE).flagged(outside, Status.OUTSIDE_GRID)
    observations = observations.flagged(dry, Status.ON_LAND)
    if task.search.number and (observations.having(Status.ASSIMILATED) != wanted.having(Status.ASSIMILATED)).any():
        return None
    return Simulated(observations, forecasts, sources, context.layout, is_static)


def _trajectories(context: Context, task: Task, is_static: bool) -> Trajectories:
    firsts = {each.name: each.restart for each in task.search.starts}
    members = [
        Trajectory(each.name, firsts.get(each.name), each.restart, each.history, not each.role.is_passive, each.outputs)
        for each in task.forecasts
    ]
    return Trajectories(members, task.span, context.history if task.forecasts[0].history else None, is_static)


def periods_of(context: Context, observations: Observations) -> Floats:
    """0 for those that are no directions."""
    return np.array([0, *(context.period_of(each) for each in context.experiment.observations)])[
        observations.source + 1
    ]


def sites_of(context: Context, observations: Observations, domain: Domain | None = None) -> Sites:
    """Those of an output may have no place."""
    if not len(observations):
        return Sites(0, [])
    spaces = [context.layout.all[source.variable].grid.space for source in context.experiment.observations]
    depths, groups = observations.outcome.get(_SITE_DEPTH), []
    nowhere, unplaced = np.full(len(observations), np.nan), np.ones(len(observations), bool)
    for space in dict.fromkeys([*filter(lambda each: each.axes, spaces), Space()]):
        positions = (
            np.array([observations.position.get(axis, nowhere) for axis in space.axes]).reshape(-1, len(nowhere)).T
        )
        is_there = np.array([each == space or not space.axes for each in spaces], bool)[observations.source]
        if len(rows := np.flatnonzero(is_there & unplaced & np.isfinite(positions).all(axis=1))):
            groups.append(
                (rows, Places(space, space.points(positions[rows]), None if depths is None else depths[rows, None]))
            )
            unplaced[rows] = False
    return Sites(len(observations), groups, domain or Domain())


def domain_of(context: Context, task: Task) -> Domain:
    values = sum(each.count for each in context.layout.fields.values())
    return Domain(partial(_places, context, task.search.observations), Workers(task.workers.cores).map, values)


def _places(context: Context, observations: Observations) -> list[Places]:
    """The columns that have any water, with the set of their depths. Readings may be analyzed like cells too."""
    fields = {(id(each.grid), id(each.vertical), id(each.water)): each for each in context.layout.fields.values()}
    wet = [each.water.any(axis=1) if len(each.water) > 1 else slice(None) for each in fields.values()]
    columns = [
        Places(each.grid.space, each.grid.points[rows], each.depths)
        for each, rows in zip(fields.values(), wet, strict=True)
    ]
    readings = sites_of(context, observations[observations.having(*SIMULATED)])
    return [*columns, *(replace(at, depths=None) for _, at in readings.groups)]
