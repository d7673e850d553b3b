PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo quick test lint docs bench

demo: .venv/examples.installed
	$(BIN)/python recipes/demo.py

quick: .venv/dev.installed
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup -m "not slow"

test: .venv/dev.installed .venv/prices.installed
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The variable hides the theme's notice of its successor, Zensical, which reads the same mkdocs.yml.
docs: .venv/docs.installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: .venv/bench.installed .venv/prices.installed
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Only its file of prices is read, and its dependencies would clash with SimOpt's.
.venv/prices.installed: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps skfolio
	touch $@

.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@
