PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: install demo test lint doc benchmark

install: $(INSTALLED)

$(INSTALLED): setup.cfg pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[test,doc]"
	touch $@

# On your own file: make demo ARGS="--data discharge.csv"
demo: $(INSTALLED)
	$(BIN)/python examples/demo.py $(ARGS)

test: $(INSTALLED)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the gallery's examples too. SKBATTERY_BUDGET may be "small" or "paper".
doc: $(INSTALLED)
	$(BIN)/python -m sphinx -W --keep-going -b html doc doc/_build/html

benchmark: $(INSTALLED)
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[benchmarks]"
	$(BIN)/python -m benchmarks.compare $(ARGS)
