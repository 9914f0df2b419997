PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FAST := -n auto --dist loadfile -m 'not slow and not whole'
NEWEST ?= python3.13

.PHONY: demo test test-whole test-slow test-lowest test-newest lint docs figures notebooks bench

demo: $(VENV)/.installed
	$(BIN)/macrosvar demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest $(FAST)

test-whole: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto --dist loadfile -m 'whole and not slow'

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto --dist loadfile -m slow

# The fast tests with each dependency at its declared lower bound, and with the newest of all.
test-lowest: $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(PYTHON) $(VENV)/lowest
	$(BIN)/uv pip compile --quiet --python $(VENV)/lowest --resolution lowest-direct pyproject.toml > $(VENV)/lowest.txt
	$(BIN)/uv pip install --quiet --python $(VENV)/lowest --constraint $(VENV)/lowest.txt --editable '.[dev]'
	$(VENV)/lowest/bin/pytest $(FAST)

test-newest: $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(NEWEST) $(VENV)/newest
	$(BIN)/uv pip install --quiet --python $(VENV)/newest --editable '.[dev]'
	$(VENV)/newest/bin/pytest $(FAST)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict

figures: $(VENV)/.installed-dev
	MACROSVAR_FIGURES=1 $(BIN)/pytest -n auto -m 'slow or not slow' tests/test_docs.py

notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/refresh.py $(NAME)

bench: $(VENV)/.installed
	$(BIN)/python -m benchmarks $(CASE)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("macrosvar needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/.installed
