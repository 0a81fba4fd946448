PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PACKAGE := $(VENV)/.package
INSTALLED := $(VENV)/.installed
PIP_INSTALL := $(BIN)/python -m pip install --constraint constraints.txt --editable

.PHONY: install demo test lint doc benchmark

install: $(INSTALLED)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The package alone, which is all that the demo needs.
$(PACKAGE): setup.cfg pyproject.toml constraints.txt | $(BIN)/python
	$(PIP_INSTALL) .
	touch $@

$(INSTALLED): setup.cfg pyproject.toml constraints.txt | $(BIN)/python
	$(PIP_INSTALL) ".[test,doc]"
	touch $@ $(PACKAGE)

# On your own files: make demo ARGS="--data slow.csv 1C.csv 2C.csv"
demo: $(PACKAGE)
	$(BIN)/python examples/demo.py $(ARGS)

test: $(INSTALLED)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the gallery's examples too. SKBATTERY_BUDGET may be "small" or "paper"; see doc/budgets.py.
doc: $(INSTALLED)
	$(BIN)/python -m sphinx -W --keep-going -b html doc doc/_build/html

benchmark: $(INSTALLED)
	$(PIP_INSTALL) ".[benchmarks]"
	$(BIN)/python -m benchmarks.compare $(ARGS)
