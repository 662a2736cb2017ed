PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test check study benchmark

demo: .venv/plot.installed
	$(BIN)/jaxhmm demo

test: .venv/test.installed
	$(BIN)/pytest -n 2

check: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

study: .venv/plot.installed
	$(BIN)/python -m experiments.paper configs/paper.toml

benchmark: .venv/experiments.installed
	$(BIN)/python -m experiments.benchmark

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra of pyproject.toml.
.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
