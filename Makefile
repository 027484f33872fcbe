PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv/lowest
INSTALLED := .venv/.installed

.PHONY: install demo docs test test-slow test-lowest fuzz lint

install: $(INSTALLED)

$(INSTALLED): setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/casp demo

docs: install
	$(BIN)/mkdocs build --strict

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow"

test-slow: install
	$(BIN)/pytest --numprocesses 2 -m slow

test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/constraints.txt --editable . pytest pytest-xdist xlwt
	cd $(LOWEST) && rm -rf casp-demo && bin/casp demo
	$(LOWEST)/bin/pytest --numprocesses 2 casp_keras/files tests/files tests/cli/test_messy_files.py tests/test_released.py

fuzz: install
	$(BIN)/python -m tests.fuzz

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
