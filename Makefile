PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo quick test test-full-size lint

demo: .venv/.installed
	$(BIN)/python -m dpf_lightning fit

quick: lint
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow and not full_size"

test: lint
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not full_size"

test-full-size: .venv/.installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m full_size

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
