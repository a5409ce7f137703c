# Each target installs what it needs into .venv. Only Python 3.11 or newer and make are needed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
UV := $(BIN)/uv --no-cache
PYTEST_FLAGS ?= -n 2 --dist loadfile

.PHONY: demo ui test test-quick lint bench test-install test-airflow-3.1 constraints

demo: $(VENV)/.demo
	$(BIN)/python -m dags.demo

ui: $(VENV)/.demo
	$(BIN)/python -m dags.demo.ui

test: $(VENV)/.test
	$(BIN)/pytest $(PYTEST_FLAGS)

# Needs no server, Airflow, Spark or browser.
test-quick: $(VENV)/.test
	$(BIN)/pytest $(PYTEST_FLAGS) --quick tests/core tests/gate tests/cli tests/report

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m tests.benchmarks

test-install: $(VENV)/.test
	$(BIN)/pytest tests/installation.py

# In 3.1, dag.test() cannot wait for a person, so the approval example is left out.
# That release also cannot read a connection's password under the newest cryptography.
test-airflow-3.1: $(BIN)/uv
	$(UV) venv --quiet --allow-existing --python $(BIN)/python $(VENV)-airflow-3.1
	$(UV) pip install --quiet --python $(VENV)-airflow-3.1 --editable '.[test]' \
		'apache-airflow==3.1.*' 'cryptography<47'
	$(VENV)-airflow-3.1/bin/pytest $(PYTEST_FLAGS) tests/airflow_runs tests/ui/test_tab.py \
		-k 'not approval'

# Keeps the pins that still fit. Delete constraints.txt first to move to the newest releases.
constraints: $(BIN)/uv
	$(UV) pip compile --quiet --universal --python-version 3.11 --all-extras --no-annotate \
		--no-header --output-file constraints.txt pyproject.toml

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-cache-dir uv

# A stamp file for each installed extra.
$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/uv
	$(UV) pip install --quiet --python $(VENV) --constraints constraints.txt --editable '.[$*]'
	@touch $@
