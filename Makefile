PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint install install-dev

demo: install
	$(BIN)/sleeprt demo

test: lint
	$(BIN)/pytest -n 2 --dist worksteal

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/base.stamp
install-dev: .venv/dev.stamp

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/base.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

# The stubs declare TensorRT itself as a dependency, which installs only beside a GPU.
.venv/dev.stamp: pyproject.toml constraints-dev.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints-dev.txt --editable ".[dev]"
	$(BIN)/pip install --quiet --constraint constraints-dev.txt --no-deps tensorrt-stubs
	$(BIN)/python tools/repair_stubs.py .venv/stubs
	touch $@
