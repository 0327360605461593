"""Which runs of the model an experiment's scheme calls for."""

from dacoupler.ensemble.members import Role
from dacoupler.experiment.sections import DEFAULT_SIZE, Experiment
from dacoupler.schemes import Iterative


def ensemble_size(experiment: Experiment, unstated: int = DEFAULT_SIZE) -> int:
    """The number of ordinary members."""
    return (experiment.ensemble.size or unstated) if experiment.scheme.has_ensemble else 0


def special_roles(experiment: Experiment) -> list[Role]:
    """Those of the other members that run from the start to the end."""
    wanted = {
        Role.CENTRAL: experiment.scheme.central,
        Role.FREE: experiment.output.free_run,
        Role.TRUTH: experiment.twin,
    }
    return list(filter(wanted.get, wanted))


def runs_per_window(experiment: Experiment) -> int:
    """Roughly."""
    trials = 1 if not isinstance(experiment.scheme, Iterative) else 3 if experiment.smooths else 50
    return (ensemble_size(experiment) or 1) * trials


def most_runs_per_window(experiment: Experiment, size: int, values: int) -> int:
    """For an ensemble of that size, and a state of so many values. The passive members come on top."""
    scheme, runs = experiment.scheme, size + experiment.scheme.central
    if not isinstance(scheme, Iterative):
        return runs * (1 + (experiment.parts > 1) * experiment.parts)
    probes = 0 if size else len(experiment.single_parameters) + values * (not scheme.smooths)
    return (runs + probes) * ((scheme.most_iterations or 0) + 2)


def has_exact_first_draw(experiment: Experiment) -> bool:
    """A smoother may calibrate in a single window, so no later cycle makes up for the luck of the first draw."""
    return experiment.smooths


def has_prior_at_start(experiment: Experiment) -> bool:
    """Whether the members before any correction are those at a window's start, and not its forecasts."""
    return experiment.smooths


def is_ensemble_filter(experiment: Experiment) -> bool:
    return experiment.scheme.has_ensemble and not isinstance(experiment.scheme, Iterative)


def only_weighs_members(experiment: Experiment) -> bool:
    return experiment.scheme.weighs_members
