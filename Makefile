PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench notebooks

demo: $(VENV)/.base
	$(BIN)/jaxsynth demo --force

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# ONLY="name ..." runs some of the workloads and keeps the other rows of the table.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks --write $(ONLY)

# Runs every notebook and saves its outputs. An error or a warning fails it.
notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/execute.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(addprefix $(VENV)/.,test lint bench notebooks): $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
