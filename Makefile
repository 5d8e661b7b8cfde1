PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Another interpreter needs an environment of its own: make test PYTHON=python3.13 VENV=.venv/3.13
# TESTS picks files or folders: make test-slow TESTS=tests/batches
.PHONY: demo test test-slow lint docs tutorials paper launches

# FLAGS adds to the command. The README's figure is: make demo FLAGS="--plot docs/figures/demo.png"
demo: $(VENV)/with-plot
	$(BIN)/stabjax invert examples/well-k4.csv --k 4 --layers 2 --radius 10 --values=-20:0 $(FLAGS)

test: $(VENV)/with-test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow" $(TESTS)

test-slow: $(VENV)/with-dev
	$(BIN)/pytest -n 2 -m slow $(TESTS)

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/with-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

# The notebooks keep their output, which the manual shows. Refresh it when a report or figure changes.
tutorials: $(VENV)/with-dev
	$(BIN)/python docs/run_tutorials.py examples/*.ipynb

# Our Tables 2 to 4 beside the paper's.
paper: $(VENV)/with-experiments
	$(BIN)/python experiments/paper_tables.py

# XLA's CUDA compiler needs no GPU. It has its own environment, or every program would look for one.
launches: $(VENV)/with-dev
	test -x $(VENV)/cuda/bin/pip || $(BIN)/python -m venv $(VENV)/cuda
	$(VENV)/cuda/bin/pip install --quiet --disable-pip-version-check --editable . \
		jax==0.10.2 jax-cuda12-plugin==0.10.2 nvidia-cuda-nvcc-cu12==12.9.86
	$(VENV)/cuda/bin/python experiments/launches.py

# Installs the project with the extra that follows the dash.
$(VENV)/with-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
