"""`dacoupler tune`: find the errors' sizes, lengths and timescales from the readings. docs/tuning.md has the method."""

from dacoupler.tuning.command import tune_experiment

__all__ = ["tune_experiment"]
