PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
ARGS ?=
# Tests and workers start many interpreters, and each would compile every module that it imports.
unexport PYTHONDONTWRITEBYTECODE
export PYTHONPYCACHEPREFIX := $(abspath $(VENV))/bytecode

.PHONY: run test guards lint clean

# Exit code 1 from kndb-fuzz means that the subject has an escape, and fails this target too.
run: $(VENV)/installed
	$(BIN)/kndb-fuzz run --jobs 2 $(ARGS)

# The linters keep only one core busy.
test: $(VENV)/installed-dev
	$(MAKE) --no-print-directory -j2 lint guards
	$(BIN)/pytest -n auto --dist worksteal -q

guards: $(VENV)/installed-dev
	$(BIN)/kndb-fuzz guards --target paper

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo 'Python 3.11 or later is needed. Name one with PYTHON=...'; exit 2; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(PIP) --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(PIP) --editable '.[dev]'
	touch $@ $(VENV)/installed

clean:
	rm -rf $(VENV) kndb-out dist .mypy_cache .ruff_cache .pytest_cache .import_linter_cache
