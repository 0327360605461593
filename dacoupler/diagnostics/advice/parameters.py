"""Parameters whose estimates are not to be trusted."""

from collections.abc import Iterator

import numpy as np

from dacoupler.diagnostics.advice.base import Advice, Cycles
from dacoupler.experiment import Experiment


def doubtful_parameters(experiment: Experiment, cycles: Cycles) -> Iterator[Advice]:
    observed = [cycle for cycle in cycles if cycle["assimilated"]]
    for name, spec in experiment.parameters.items() if observed else ():
        last = observed[-1]
        if f"{name}_explained" in last:
            explained, chance = (
                np.array([cycle[key] for cycle in observed]) for key in (f"{name}_explained", "explained_by_chance")
            )
            # With few members, chance alone makes a parameter look related to the observations.
            scatter = np.sqrt(np.cumsum(2 * chance * (1 - chance).clip(0) / (last["members"] + 1)))
            could_tell = len(observed) >= 10 and (np.cumsum(1 - chance) > 6 * scatter).any()
            is_uninformed = explained.sum() < 0.1 or (
                could_tell and (np.cumsum(explained - chance) <= 2.5 * scatter).all()
            )
        elif name in experiment.single_parameters:
            scale = abs(last[f"{name}_estimate"]) if spec.log else 1
            is_uninformed = last[f"{name}_spread"] > 0.95 * spec.std * scale
        else:
            is_uninformed = sum(cycle[f"{name}_increment"] for cycle in observed) < 0.05 * last[f"{name}_spread"]
        if is_uninformed:
            yield Advice(
                "parameter",
                f"parameters.{name}",
                f"The observations say little or nothing about the parameter {name}, so do not trust its estimate. "
                "See with `dacoupler check` that the model responds to it; or add members, or remove it.",
                {f"parameters.{name}": None},
            )
