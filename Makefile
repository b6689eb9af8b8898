PYTHON ?= python3
BIN := .venv/bin
CORE := .venv/.core
INSTALLED := .venv/.installed
ONE_THREAD := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

LOWEST := .venv-lowest
CORE_TESTS ?= tests --ignore tests/benchmarks
PROCESSES ?= 2

.PHONY: setup demo test test-lowest lint docs

setup: $(INSTALLED)

# torch goes first, alone, so that nothing else chooses its build.
$(CORE): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt torch==2.13.0
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(INSTALLED): $(CORE)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: $(CORE)
	$(BIN)/qqgp demo

docs: setup
	$(BIN)/mkdocs build --strict

test: setup
	$(ONE_THREAD) $(BIN)/python -m pytest --numprocesses 2 --dist worksteal

# Every `>=` of the dependencies, and of the extras that read tables, becomes `==`. Tests of the other extras skip.
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -c "import re, tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
		e = p['optional-dependencies']; needs = p['dependencies'] + e['excel'] + e['parquet']; \
		print(*(re.sub('>=([^,]+).*', r'==\1', need) for need in needs), sep='\n')" > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/lowest.txt torch
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/lowest.txt --editable '.[excel,parquet]' \
		hypothesis polars pytest pytest-xdist
	touch $@

# Old releases use what their own, newer dependencies have deprecated. `make test` catches our uses.
test-lowest: $(LOWEST)/.installed
	$(ONE_THREAD) $(LOWEST)/bin/python -m pytest --numprocesses $(PROCESSES) --dist worksteal \
		-W ignore::DeprecationWarning $(CORE_TESTS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
