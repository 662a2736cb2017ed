PYTHON ?= python3
VENV ?= .venv
# A file of pip constraints for the installation.
CONSTRAINTS ?=
# Where `make test-slow` looks for tests. Default: everywhere.
TESTS ?=
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-launches check study benchmark benchmark-gpu gpu-compiler

demo: $(VENV)/plot.installed
	$(BIN)/jaxhmm demo

test: $(VENV)/test.installed
	$(BIN)/pytest -n 2 -m "not slow and not launches"

test-slow: $(VENV)/test.installed
	$(BIN)/pytest -n 2 -m slow $(TESTS)

test-launches: $(VENV)/test.installed gpu-compiler
	$(BIN)/pytest -n 2 -m launches tests/test_launches.py

check: $(VENV)/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

study: $(VENV)/plot.installed
	$(BIN)/python -m experiments.paper configs/paper.toml

benchmark: $(VENV)/experiments.installed
	$(BIN)/python -m experiments.benchmark

benchmark-gpu: $(VENV)/cuda.installed benchmark

# In a folder of its own, and at jaxlib's version. Only experiments/benchmark looks there.
gpu-compiler: JAXLIB = $(shell $(BIN)/python -c "import jaxlib; print(jaxlib.__version__)")
gpu-compiler: PACKAGES = $(shell $(BIN)/python -c "import tomllib; \
	print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['$@'])")
gpu-compiler: $(VENV)/test.installed
	test -d $(VENV)/$@/jax_cuda12_plugin-$(JAXLIB).dist-info || { rm -rf $(VENV)/$@ && \
		$(BIN)/python -m pip install --quiet --no-deps --target $(VENV)/$@ \
		$(patsubst jax-%,jax-%==$(JAXLIB),$(PACKAGES)); }

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/%.installed: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(addprefix --constraint ,$(CONSTRAINTS)) --editable ".[$*]"
	touch $@
