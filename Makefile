PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
NATIVE = $(wildcard csrc/*.[ch] pdbsqlite/*/*.pyx pdbsqlite/*/*.pxd) setup.py

.PHONY: demo test lint build

demo: build
	$(BIN)/python -m pdbsqlite demo

test: lint build
	$(BIN)/python -m pytest -q -n 2

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint pdbsqlite
	$(CC) -std=c11 -Wall -Wextra -Wshadow -Wpedantic -Werror -fsyntax-only csrc/*.c
	$(BIN)/mypy

build: build/built

build/built: $(VENV)/installed $(NATIVE)
	$(BIN)/python setup.py --quiet build_ext --inplace --parallel 2
	touch $@

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
