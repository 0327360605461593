"""The run folder: its lock, its checkpoints and its results."""

# A folder in any earlier format must stay readable. docs/outputs.md describes this one.
FORMAT_VERSION = 2
BENCH_FORMAT_VERSION = 1
TUNING_FORMAT_VERSION = 1
