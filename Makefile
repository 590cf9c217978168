PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := $(shell find api symbolic codegen runtime -name '*.py')
BENCHMARKS := time_to_accuracy loops plain_chain curves greeks dividends varying drawing likelihood factors intervals machine paper_tables
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist worksteal
NOTEBOOK_OUTPUT ?= --inplace

.PHONY: demo test test-oldest lint notebooks audit bench clean $(BENCHMARKS:%=bench-%)
.NOTPARALLEL:
.SECONDARY:

demo: $(VENV)/with-base
	$(BIN)/killedsde run value --b "-x/(x^2 + 1/3)*(s*(sin(s*x) + 2))^2" --sigma "s*(sin(s*x) + 2)" \
		--lower 0 --f "x^3 + x" --param s=0.3 --x0 1 --T 0.5 --rtol 1e-10
	@echo "That is the paper's model. The exact value is 2."

test: $(VENV)/with-test
	$(BIN)/python $(PYTEST)

# The tests with each package at the floor that pyproject.toml declares. Those releases need Python 3.11.
OLDEST_PYTHON ?= python3.11
OLDEST := $(VENV)/oldest
FLOORS = $(shell sed -nE '/^(dependencies|plot|dask) |^    "/s/^[^"]*"([^">]+)>=([0-9.]+).*/"\1==\2"/p' pyproject.toml)

test-oldest:
	$(OLDEST_PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet -e ".[test]" $(FLOORS) --config-settings editable_mode=strict
	$(OLDEST)/bin/python $(PYTEST) $(TESTS)

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/mypy -p killedsde

notebooks: $(VENV)/with-dev
	$(BIN)/python -m nbconvert --to notebook --execute $(NOTEBOOK_OUTPUT) \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

# ARGS may be "--seed 7 --draws 10000", or "--help".
audit: $(VENV)/with-base
	OMP_NUM_THREADS=1 PYTHONPATH=benchmarks $(BIN)/python -m audit $(ARGS)

bench: bench-time_to_accuracy

# ARGS goes to the script, whose first lines say what it takes.
$(BENCHMARKS:%=bench-%): bench-%: $(VENV)/with-bench
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/$*.py $(ARGS)

clean:
	rm -rf $(VENV) build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -c "import sys; sys.exit('killedsde needs Python 3.11 or later' if sys.version_info < (3, 11) else 0)"
	$(PYTHON) -m venv $(VENV)

# Only a strict editable install shows mypy the four folders as one package. It links each file, so it is
# made again when one is added or replaced.
$(VENV)/with-%: pyproject.toml $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".$(if $(filter base,$*),,[$*])" --config-settings editable_mode=strict
	@touch $@
