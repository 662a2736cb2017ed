PYTHON ?= python3
VENV ?= .venv
# A file of pip constraints for the installation.
CONSTRAINTS ?=
# Where `make test-slow` looks for tests. Default: everywhere.
TESTS ?=
BIN := $(VENV)/bin

.PHONY: demo test test-slow check study benchmark benchmark-gpu

demo: $(VENV)/plot.installed
	$(BIN)/jaxhmm demo

test: $(VENV)/test.installed
	$(BIN)/pytest -n 2 -m "not slow"

test-slow: $(VENV)/test.installed
	$(BIN)/pytest -n 2 -m slow $(TESTS)

check: $(VENV)/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

study: $(VENV)/plot.installed
	$(BIN)/python -m experiments.paper configs/paper.toml

benchmark: $(VENV)/experiments.installed
	$(BIN)/python -m experiments.benchmark

benchmark-gpu: $(VENV)/cuda.installed benchmark

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/%.installed: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(addprefix --constraint ,$(CONSTRAINTS)) --editable ".[$*]"
	touch $@
