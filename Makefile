PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench gpu-budget gpu-check notebooks docs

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

# Compiles for a GPU that is not there. WRITE=--write rewrites the table in docs/gpus.md.
gpu-budget: $(VENV)/.cuda
	PYTHONPATH=$(VENV)/cuda $(BIN)/python -m benchmarks.gpu $(WRITE)

# Installs nothing: PYTHON is one that has JAX for your device, NumPy and SciPy.
gpu-check:
	$(PYTHON) -m benchmarks.gpu_check

# Runs every notebook and saves its outputs. An error or a warning fails it.
notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/execute.py

# Any warning, such as a link that leads nowhere, fails it. Open build/site/docs/index.html.
docs: $(VENV)/.docs
	$(BIN)/python -m sphinx -q -W --keep-going -c docs . build/site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# JAX's plugin is kept apart, so that nothing else looks for a device.
$(VENV)/.cuda: $(VENV)/.test
	release=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/python -m pip install -q --no-deps --upgrade --target $(VENV)/cuda \
	    jax-cuda12-pjrt==$$release jax-cuda12-plugin==$$release nvidia-cuda-nvcc-cu12
	touch $@

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(addprefix $(VENV)/.,test lint bench notebooks docs): $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
