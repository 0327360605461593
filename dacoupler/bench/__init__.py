"""`dacoupler bench`: many schemes and settings on one model, one truth and one set of observations."""

from dacoupler.bench.running import run_bench

__all__ = ["run_bench"]
