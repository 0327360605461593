"""Members become copies of others: of their files, their parameters and their forcing's noise. Then they get jitter."""

from dataclasses import replace

import numpy as np

from dacoupler.analysis.correction import Correction
from dacoupler.analysis.parameters import correct_parameters
from dacoupler.analysis.passes import correct_fields
from dacoupler.analysis.successors import copied
from dacoupler.analysis.task import Context, Task
from dacoupler.analysis.update import Posterior
from dacoupler.ensemble.members import Ensemble
from dacoupler.formats.disk import move_file
from dacoupler.schemes import Block, Increments
from dacoupler.schemes.iterative import Resampling


def resampled(context: Context, task: Task, posterior: Posterior, resampling: Resampling) -> Ensemble:
    """The copies are made beside the members that they replace, since the jitter is drawn from all of those."""
    ensemble, correction = posterior.ensemble, posterior.correction
    prior = Ensemble(ensemble.by_name[each.name] for each in correction.prior.ordinary)
    places = np.flatnonzero(resampling.parents != np.arange(len(resampling.parents)))
    replaced, parents = [[*prior, *correction.redrawn][place] for place in places], resampling.parents[places]
    origins = [replace(prior[parent], name=f"new {old.name}") for old, parent in zip(replaced, parents, strict=True)]
    beside = [[path.with_name(f"{path.name}.new") for path in old.restart.paths] for old in replaced]
    copies = copied(context, origins, beside, task.workers)
    jittered = _jittered(context, resampling)

    def apply(block: Block) -> Increments:
        names = [block.variable] if block.variable else list(context.experiment.single_parameters)
        jitter = block.combined(resampling.jitter) * np.array([name in jittered for name in names])[:, None, None]
        return Increments(np.concatenate([np.zeros_like(block.anomalies), jitter], axis=2))

    if copies and jittered and resampling.jitter.any():
        jitter = Correction(prior, copies, apply, parents=parents)
        if not jittered.isdisjoint(context.layout.fields):
            correct_fields(context, jitter, task.workers)
        copies = correct_parameters(context, jitter)[0]
    moved = (
        replace(new, name=old.name, restart=new.restart.copied_to(old.restart.paths, move_file))
        for old, new in zip(replaced, copies, strict=True)
    )
    ensemble = ensemble.updated(moved)
    for path in (path for paths in beside for path in paths):
        path.unlink(missing_ok=True)
    return ensemble.updated(replace(each, weight=1.0) for each in ensemble.ordinary)


def _jittered(context: Context, resampling: Resampling) -> set[str]:
    """Noise that the model gets anyway makes the copies differ, and leaves only constant parameters in need of more."""
    experiment = context.experiment
    if resampling.is_for_all or not (experiment.model_error or experiment.forcing_error):
        return {*context.layout.fields, *experiment.parameters}
    return {name for name, each in experiment.parameters.items() if not each.timescale}
