PYTHON ?= python3
BIN := .venv/bin
# uv installs in seconds what takes pip minutes.
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python -c constraints.txt
# A pip that is there already saves the seconds that installing one takes.
FIRST := install --quiet --disable-pip-version-check -c constraints.txt uv
# Python compiles a module at its first import, and must be free to keep the result.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run check test slow-tests test-all coverage lint docs benchmark

run: .venv/installed
	$(BIN)/cofilter run $(SOURCE)

check: .venv/installed-dev
	$(MAKE) --jobs=2 --output-sync lint test

# Each file stays with one worker, so that its shared runs are made once.
test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not slow"

# Tests with servers spend much of their time waiting, so three workers keep two cores busy.
slow-tests: .venv/installed-dev
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder -m slow

test-all: test slow-tests

# Kernels run as machine code, so their lines count as missed.
coverage: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal --cov=cofilter --cov-report=term:skip-covered --cov-report=html

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/python docs/make_reference.py

benchmark: .venv/installed-dev
	$(BIN)/python -m benchmarks

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cofilter needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv --without-pip .venv
	$(PYTHON) -m pip --python $(BIN)/python $(FIRST) 2>/dev/null || ($(PYTHON) -m venv .venv && $(BIN)/pip $(FIRST))

.venv/installed: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) pip -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) pip -e ".[dev]"
	touch $@ .venv/installed
