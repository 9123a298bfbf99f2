PYTHON ?= python3
BIN := .venv/bin

# Two processes with one thread each: more threads than cores would only wait for each other.
# Numba's limit is needed too, because importing pomegranate hands it on to torch.
ONE_THREAD := OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=1
PYTEST := -m pytest -q -n 2 --dist worksteal

.PHONY: demo test gpu test-oldest lint

demo: .venv/installed
	$(BIN)/spades-torch

test: .venv/installed-dev
	$(ONE_THREAD) $(BIN)/python $(PYTEST)

# On a machine with CUDA: the tests, of which those that need it then run too, and the times of both devices.
gpu: .venv/installed-dev
	$(BIN)/python -c "import torch; assert torch.cuda.is_available(), 'torch finds no CUDA device'"
	$(MAKE) test
	$(BIN)/python -m experiments experiment=devices

# The tests on the oldest versions that pyproject.toml allows. This needs Python 3.11.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --upgrade pip
	.venv-oldest/bin/python -m pip install -c .venv-oldest/constraints.txt -e ".[dev]"
	$(ONE_THREAD) NUMBA_CACHE_DIR=$(CURDIR)/.venv-oldest/kernels .venv-oldest/bin/python $(PYTEST)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e ".[dev]"
	touch $@ .venv/installed
