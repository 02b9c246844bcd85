PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv-oldest
TESTS ?= -n 2 --dist loadfile

.PHONY: install demo test test-slow test-oldest lint docs

install: .venv/installed

# Geant4 has no wheel for some platforms. Fitting never needs it, so the install goes on without it there.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev,cluster,compression]'
	$(BIN)/python -m pip install --quiet --only-binary geant4-pybind --editable '.[geant4]' \
		|| echo "No Geant4 for this platform: simulate will sample the emitters instead."
	touch $@

demo: install
	$(BIN)/lumigrad demo

test: install
	$(BIN)/python -m pytest -q -m "not slow" $(TESTS)

test-slow: install
	$(BIN)/python -m pytest -q -m slow $(TESTS)

# The same tests, with every dependency held to the lowest version that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv --clear $(OLDEST)
	grep -oE '[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(OLDEST)/floors.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/floors.txt --editable '.[dev,cluster,compression]'
	$(OLDEST)/bin/python -m pytest -q $(TESTS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The build fails on any broken link or anchor.
docs: install
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	$(BIN)/mkdocs build
