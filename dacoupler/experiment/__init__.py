"""YAML in, one validated and immutable Experiment out."""

from dacoupler.experiment.load import load_experiment
from dacoupler.experiment.sections import Experiment

__all__ = ["Experiment", "load_experiment"]
