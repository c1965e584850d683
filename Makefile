# Each target installs what it needs into $(VENV). Example: make test PYTHON=python3.13 PINS=pymc==6.*
PYTHON ?= python3
VENV ?= .venv
PINS ?=
BIN := $(VENV)/bin

.PHONY: demo test benchmark

demo: $(VENV)/installed-examples
	$(BIN)/python examples/head_to_head.py

test: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest

benchmark: $(VENV)/installed-test
	$(BIN)/python benchmarks/race.py

$(VENV)/installed-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python "$(BIN)/python" --editable ".[$*]" $(PINS:%="%")
	touch $@

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv
