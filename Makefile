PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test test-slow test-bounds lint

demo: .venv/.runnable
	$(BIN)/python examples/demo.py

# Compiling first saves each of the two workers from building every kernel for itself.
test: .venv/.installed
	$(BIN)/python -m torchdoa compile
	$(BIN)/python -m pytest -q -n 2 -m "not slow"

test-slow: .venv/.installed
	$(BIN)/python -m pytest -q -n 2 -m slow

test-bounds: .venv/.installed
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m torchdoa compile
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest -q -n 2 \
		tests/solvers tests/robust tests/training/test_fused_gradients.py

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -m pytest -q --noconftest tests/test_rooms.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runnable: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[dev]"
	touch $@ .venv/.runnable
