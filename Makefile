PYTHON ?= python3
PORT ?= 9092
WORKERS ?= 5
BIN := .venv/bin

.PHONY: demo install test lint docs broker bench

demo: install
	@$(BIN)/rfm-stream demo

install: .venv/has-package

# Compiled first, so that the test processes do not each do it. Much of the suite waits on
# brokers, so there are more of them than cores. tests/support/scheduling.py shares out the tests.
test: .venv/has-test
	$(BIN)/rfm-stream compile
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -rsfE -n $(WORKERS) --dist loadgroup --no-loadscope-reorder

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

broker:
	@$(PYTHON) -m tools.broker $(PORT)

bench: .venv/has-bench
	$(BIN)/python -m benchmarks.speed --write

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/has-package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@ .venv/has-package
