# Every target sets up what it needs, from Python 3.11 or later alone.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-system lint

demo: $(VENV)/base.installed
	$(BIN)/dask-hhpf demo --out demo

test: $(VENV)/dev.installed
	$(BIN)/pytest -n 2 --dist worksteal -m "not system"

# Needs SLURM, MPI and Chromium; .ci/run lists the Debian packages.
test-system: $(VENV)/system.installed
	$(BIN)/pytest -n 2 --dist loadfile -m system

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

EXTRAS_base :=
EXTRAS_dev := [dev,notebooks]
EXTRAS_system := [dev,system]

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".$(EXTRAS_$*)"
	touch $@
