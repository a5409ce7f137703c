# Each target installs what it needs into .venv. Only Python 3.11 or newer and make are needed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
UV := $(BIN)/uv
COMPILE := $(UV) pip compile --quiet --python-version 3.11 --no-annotate --no-header
UNUSED := --excludes tests/cloud/unused.txt
FOR_cloud := --group cloud $(addprefix --extra=,bigquery databricks postgres redshift snowflake spark sqlite)
FOR_oldest := --group oldest --extra=postgres --extra=sqlite
FOR_newest := --group newest --extra=postgres --extra=sqlite --overrides tests/airflow_runs/newest.txt
ON_EACH_AIRFLOW := $(addprefix tests/,airflow_runs/test_operator.py airflow_runs/test_deployments.py ui/test_tab.py)
WITH_BYTECODE := env -u PYTHONDONTWRITEBYTECODE
PYTEST_FLAGS ?= -n 2 --dist loadfile

.PHONY: demo ui test test-quick lint bench test-benchmarks test-install test-cloud test-airflow-3.1 test-airflow-3.4 constraints

demo: $(VENV)/.demo
	$(BIN)/python -m dags.demo

ui: $(VENV)/.demo
	$(BIN)/python -m dags.demo.ui

test: $(VENV)/.test
	$(WITH_BYTECODE) $(BIN)/pytest $(PYTEST_FLAGS)

# Needs no server, Airflow, Spark or browser.
test-quick: $(VENV)/.test
	$(BIN)/pytest $(PYTEST_FLAGS) --quick tests/core tests/gate tests/cli tests/report \
		-k 'not (faults.py or stateful or reference or million or real_tables or calendars)'

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m tests.benchmarks

# Each benchmark, at a tiny size.
test-benchmarks: $(VENV)/.bench
	$(WITH_BYTECODE) $(BIN)/pytest tests/benchmarks/tiny.py

# The wheel, and the command line under Airflow 2.
test-install: $(VENV)/.test
	$(BIN)/pytest tests/installation.py

test-cloud: $(VENV)-cloud/.installed
	$(WITH_BYTECODE) $(<D)/bin/pytest --disable-plugin-autoload tests/cloud

test-airflow-3.1: $(VENV)-oldest/.installed
	$(WITH_BYTECODE) $(<D)/bin/pytest $(ON_EACH_AIRFLOW)

test-airflow-3.4: $(VENV)-newest/.installed
	$(WITH_BYTECODE) $(<D)/bin/pytest $(ON_EACH_AIRFLOW)

# Keeps the pins that still fit. Delete a file first to move to the newest releases.
constraints: $(BIN)/uv
	$(COMPILE) --universal --extra bench --extra lint --output-file constraints.txt pyproject.toml
	$(COMPILE) $(UNUSED) $(FOR_cloud) --output-file constraints-cloud.txt pyproject.toml
	$(COMPILE) $(FOR_oldest) --output-file constraints-oldest.txt pyproject.toml
	$(COMPILE) $(FOR_newest) --output-file constraints-newest.txt pyproject.toml
	echo 'apache-airflow<3' | $(COMPILE) --output-file constraints-airflow-2.txt -

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-cache-dir uv

# A stamp file for each installed extra.
$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/uv
	$(UV) pip install --quiet --python $(VENV) --constraints constraints.txt --editable '.[$*]'
	@touch $@

# An environment for each dependency group. Only the modules that its tests import get compiled.
$(VENV)-%/.installed: pyproject.toml constraints-%.txt | $(BIN)/uv
	$(UV) venv --quiet --clear --python $(BIN)/python $(@D)
	$(UV) pip install --quiet --no-compile-bytecode --python $(@D) $(UNUSED) \
		--constraints constraints-$*.txt $(FOR_$*) --requirements pyproject.toml --editable .
	@touch $@
