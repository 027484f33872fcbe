PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv/lowest
INSTALLED := .venv/.installed

.PHONY: install demo docs test test-slow test-release test-lowest coverage fuzz lint

install: $(INSTALLED)

$(INSTALLED): setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/casp demo

docs: install
	$(BIN)/mkdocs build --strict

# Two processes fill two cores, and threads that wait for each other would only slow them.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 TF_NUM_INTRAOP_THREADS=1

test: install
	$(ONE_THREAD) $(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow and not release"

test-slow: install
	$(ONE_THREAD) $(BIN)/pytest --numprocesses 2 -m slow

test-release: install test-lowest
	$(ONE_THREAD) $(BIN)/pytest --numprocesses 2 -m release

test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/constraints.txt --editable . pytest pytest-xdist xlwt
	cd $(LOWEST) && rm -rf casp-demo && bin/casp demo
	$(LOWEST)/bin/pytest --numprocesses 2 casp_keras/files tests/files tests/cli/test_messy_files.py tests/test_released.py

coverage: install
	$(ONE_THREAD) $(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow and not release" --cov --cov-report term:skip-covered --cov-report html

fuzz: install
	$(BIN)/python -m tests.fuzz

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
