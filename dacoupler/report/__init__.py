"""report.html: one page that needs nothing but a browser."""

from dacoupler.report.bench import write_bench_report
from dacoupler.report.run import write_report
from dacoupler.report.tuning import write_tuning_report

__all__ = ["write_bench_report", "write_report", "write_tuning_report"]
