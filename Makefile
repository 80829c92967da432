PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The package accepts a range of versions; this environment is the tested one.
TORCH := torch==2.13.0

.PHONY: demo test lint benchmark

demo: $(VENV)/.library
	$(BIN)/ltgl run configs/quickstart.toml --overwrite

# One thread per test process: spinning thread pools slow each other down many times over.
test: $(VENV)/.tools
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.tools
	$(BIN)/python -m experiments.benchmark

$(VENV)/.library: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(TORCH) --editable .
	touch $@

$(VENV)/.tools: $(VENV)/.library
	$(BIN)/pip install --quiet $(TORCH) --editable ".[test,lint]"
	touch $@
