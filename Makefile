PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench

demo: .venv/examples.installed
	$(BIN)/python recipes/demo.py

test: .venv/dev.installed
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/bench.installed
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@
