PYTHON ?= python3
# The oldest that pyproject.toml allows. The oldest dependencies have no wheels for recent Pythons.
OLDEST_PYTHON ?= python3.11

# Windows has Scripts/. It is looked up as each recipe runs, since the venv may not exist before.
scripts = $(1)/$(shell test -d $(1)/Scripts && echo Scripts || echo bin)
BIN = $(call scripts,.venv)
OLDEST_BIN = $(call scripts,.venv-oldest)
PYTEST := -m pytest -q -n 2 --dist loadgroup

.PHONY: demo quick test test-gpu test-oldest lint docs bench

demo: .venv/examples.installed
	$(BIN)/python recipes/demo.py

quick: .venv/dev.installed
	$(BIN)/python $(PYTEST) -m "not slow"

test: .venv/dev.installed .venv/prices.installed
	$(BIN)/python $(PYTEST)

test-gpu: .venv/test.installed
	PYTORCH_ENABLE_MPS_FALLBACK=1 $(BIN)/python -m pytest -q tests/devices --accelerator

test-oldest: .venv-oldest/test.installed
	$(OLDEST_BIN)/python $(PYTEST) -rfEs

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The variable hides the theme's notice of its successor, Zensical, which reads the same mkdocs.yml.
docs: .venv/docs.installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: .venv/bench.installed .venv/prices.installed
	$(BIN)/python -m benchmarks $(ONLY)

# To change the Python, delete the folder.
.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

# Only its file of prices is read, and its dependencies would clash with SimOpt's.
.venv/prices.installed: .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --no-deps skfolio
	touch $@

.venv/%.installed: pyproject.toml constraints.txt .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@

.venv-oldest/pyvenv.cfg:
	$(OLDEST_PYTHON) -m venv .venv-oldest

# skfolio's dependencies would also raise SciPy and scikit-learn above their bounds.
.venv-oldest/test.installed: pyproject.toml .ci/oldest_versions.py .venv-oldest/pyvenv.cfg
	$(OLDEST_BIN)/python .ci/oldest_versions.py > .venv-oldest/constraints.txt
	$(OLDEST_BIN)/python -m pip install --quiet -c .venv-oldest/constraints.txt -e ".[test]"
	$(OLDEST_BIN)/python -m pip install --quiet -c .venv-oldest/constraints.txt --no-deps skfolio
	touch $@
