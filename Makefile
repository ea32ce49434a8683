# PYTHON picks the stack: 3.11 installs PyMC 5, and 3.12 or later installs PyMC 6.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long lint paper bench docs

# A file has no width, and the 80 columns that PyMC then assumes are too few for its progress bar.
demo: $(VENV)/.base
	test -t 1 || export COLUMNS=130; $(BIN)/python examples/quickstart.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

test-long: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 -m long $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: $(VENV)/.base
	$(BIN)/python -m examples.paper.reproduce $(ARGS)

bench: $(VENV)/.dev
	$(BIN)/python -m examples.benchmarks.measure $(ARGS)

docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning docs output/site

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@ $(VENV)/.base

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[docs]'
	touch $@ $(VENV)/.base
