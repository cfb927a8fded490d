PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PLATFORM ?= cuda,cpu

.PHONY: study rivals test lint docs speed test-gpu speed-gpu

# Options go in ARGS, as in: make study ARGS="--runs 10 --plot plots"
study: $(VENV)/.plot
	$(BIN)/qgrad-jax reproduce $(ARGS)

rivals: $(VENV)/.rivals
	$(BIN)/python -m experiments.rivals $(ARGS)

# Packages are installed without bytecode, and the tests start many processes that import them.
# The files go in order of name, since pytest's own order would leave slow ones to the end.
test: $(VENV)/.test
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile \
		--no-loadscope-reorder $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

speed: $(VENV)/.bench
	$(BIN)/python -m experiments.speed $(ARGS)

# These two install nothing, since a GPU node may have no network. They use $(PYTHON) as it is.
test-gpu:
	JAX_PLATFORMS=$(PLATFORM) $(PYTHON) -m pytest -n 6 --confcutdir tests/device tests/device $(ARGS)

speed-gpu:
	JAX_PLATFORMS=$(PLATFORM) $(PYTHON) -m experiments.gpu $(ARGS)

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# Each stamp file stands for one installed extra.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
