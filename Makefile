PYTHON ?= python3
VENV = .venv
BIN = $(VENV)/bin
C_FILES = $(shell find csrc -name '*.[ch]')
NATIVE = $(C_FILES) $(wildcard pdbsqlite/*/*.pyx pdbsqlite/*/*.pxd) setup.py
# Python would otherwise compile every library again for each test that starts a process.
unexport PYTHONDONTWRITEBYTECODE
SANITIZERS = -fsanitize=address,undefined -fno-sanitize-recover=all
KERNEL_TESTS = $(addprefix tests/,sampling evaluation lineage kinds training influence estimation/test_doubts.py \
	questions/test_expectations.py questions/test_focusing.py views/test_views_totals.py)

.PHONY: demo test quick soak lint package sanitize benchmarks build

demo: $(VENV)/installed
	$(MAKE) --no-print-directory build
	$(BIN)/python -m pdbsqlite demo

test: $(VENV)/developing
	$(MAKE) --no-print-directory build
	$(MAKE) --no-print-directory -j2 lint quick

quick:
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

soak: $(VENV)/developing
	$(MAKE) --no-print-directory build
	$(MAKE) --no-print-directory package
	rm -rf build/calibration
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m soak
	cat build/calibration/*.md

lint: $(VENV)/developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet .
	PATH="$$PWD/$(BIN):$$PATH" cython-lint pdbsqlite
	$(CC) -std=c11 -Wall -Wextra -Wshadow -Wpedantic -Werror -fsyntax-only -Icsrc $(filter %.c,$(C_FILES))
	$(BIN)/mypy

package: $(VENV)/developing
	PYTHON="$$PWD/$(BIN)/python" .ci/check-package

# In a copy, so that the ordinary build stays as it is. Python itself does not free everything at exit.
sanitize: $(VENV)/developing
	rm -rf build/sanitize && mkdir -p build/sanitize
	git ls-files -co --exclude-standard | tar -cf - -T - | tar -xf - -C build/sanitize
	cd build/sanitize && PDBSQLITE_CFLAGS="-O1 -g $(SANITIZERS)" ../../$(BIN)/python setup.py --quiet build_ext --inplace
	cd build/sanitize && ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc PDBSQLITE_TEST_SEEDS=6 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		../../$(BIN)/python -m pytest -q -n 2 $(KERNEL_TESTS)

benchmarks: build
	$(BIN)/pip install --quiet --editable ".[benchmarks]"
	$(BIN)/python -m benchmarks $(ARGS)

build: build/built

build/built: $(NATIVE) | $(VENV)/installed
	$(BIN)/pip install --quiet "Cython>=3.1" "setuptools>=68"
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@

$(VENV)/installed: pyproject.toml
	$(call install,.)

$(VENV)/developing: pyproject.toml
	$(call install,.[dev])
	touch $@

define install
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable "$(1)"
	mkdir -p build && touch $(VENV)/installed build/built
endef
