PYTHON ?= python3
BIN := .venv/bin
FORTRAN := gfortran libnetcdff-dev

.PHONY: install demo test test-models test-lowest test-slurm lint bench

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	$(BIN)/python -m compileall -q dacoupler
	touch $@

.venv/developing: .venv/installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/dacoupler run configs/estuary-twin.yaml --fresh

test: .venv/developing
	@tools/need gfortran nf-config -- $(FORTRAN) || true
	@tools/need chromium -- chromium || true
	$(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal

# GLM's program needs libX11, and pip compiles Raven.
test-models: .venv/developing
	$(BIN)/pip install --quiet --editable '.[models]'
	@tools/need gfortran nf-config -- $(FORTRAN) || true
	@ldconfig -p 2>/dev/null | grep -q libX11.so.6 || tools/need xset -- x11-xserver-utils || true
	$(BIN)/pytest -n auto --maxprocesses 2 tests/models

# On an idle machine. It takes about a quarter of an hour, and 10 GB of scratch space.
# With ENKF_C=DIR, the programs in that folder take turns with ours.
bench: install
	$(BIN)/python benchmarks/cycle.py
	$(BIN)/python benchmarks/analysis.py $(if $(ENKF_C),--enkf-c $(ENKF_C))
	$(BIN)/python benchmarks/lattice.py
	$(BIN)/python benchmarks/traffic.py
	$(BIN)/python benchmarks/tables.py

# It needs no .venv.
test-lowest:
	$(PYTHON) tools/try-lowest

# Needs root.
test-slurm: .venv/developing
	tools/need sbatch slurmctld slurmd munged ip -- slurm-wlm munge iproute2
	tools/with-slurm $(BIN)/pytest tests/launch -k slurm

# Adapters are typed one by one, since several have a model.py.
lint: .venv/developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy dacoupler benchmarks
	set -e; for adapter in $(sort $(dir $(wildcard adapters/*/*.py))); do $(BIN)/mypy $$adapter; done
	$(BIN)/lint-imports
