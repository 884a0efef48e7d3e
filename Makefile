# Every target sets up what it needs, from Python 3.11 or later alone.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet

.PHONY: demo test test-system lint docs smoke

demo: $(VENV)/base.installed
	$(BIN)/dask-hhpf demo --out demo

test: $(VENV)/dev.installed
	$(BIN)/pytest -n 2 --dist worksteal -m "not system"

# The long tests, and those that need SLURM, MPI, Chromium or a C compiler (.ci/run installs them).
test-system: $(VENV)/system.installed
	$(BIN)/pytest -n 2 --dist loadfile -m system

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/dev.installed
	$(BIN)/mkdocs build --strict

smoke: $(VENV)/dev.installed
	$(BIN)/python tests/smoke.py lowest-direct
	$(BIN)/python tests/smoke.py highest

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

# The tests import a small part of what they install, and compile that part as they go.
unexport PYTHONDONTWRITEBYTECODE
INSTALL_base := --editable .
INSTALL_dev := --no-compile --editable ".[dev,docs,notebooks]"

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(PIP) $(INSTALL_$*)
	touch $@

# boto3 must match the botocore that s3fs chose; pip would find that out one release at a time.
# The last four are wanted only for the schemas, the parser and the data that they ship.
$(VENV)/system.installed: $(VENV)/dev.installed
	$(PIP) --no-compile --editable ".[jobqueue,mpi,s3,system-tests]"
	$(PIP) --no-compile "moto[s3]" "boto3==$$($(BIN)/python -c 'import botocore; print(botocore.__version__)')" s3fs
	$(PIP) --no-compile --no-deps check-jsonschema dask-kubernetes dockerfile pypomp
	touch $@
