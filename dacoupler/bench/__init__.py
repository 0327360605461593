"""`dacoupler bench`: many schemes and settings on one model, one truth and one set of observations."""

from dacoupler.bench.running import bench_experiment

__all__ = ["bench_experiment"]
