PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint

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
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
