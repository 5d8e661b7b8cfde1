PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint

demo: .venv/with-plot
	$(BIN)/stabjax invert examples/table1-k4.csv --k 4 --layers 2 --radius 10 --values=-20:0

test: .venv/with-test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv/with-dev
	$(BIN)/pytest -n 2 -m slow

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Installs the project with the extra that follows the dash.
.venv/with-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
