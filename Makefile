PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints-dev.txt

.PHONY: demo test lint docs benchmark-tools

demo: .venv/.examples
	$(BIN)/python examples/digits_demo.py

test: .venv/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

benchmark-tools: .venv/.benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.examples .venv/.test .venv/.docs .venv/.benchmarks: .venv/.%: setup.cfg constraints-dev.txt | $(BIN)/python
	@echo "Installing torch_boost[$*] into .venv"
	$(INSTALL) --editable ".[$*]"
	touch $@

.venv/.lint: .venv/.test
	$(INSTALL) ruff mypy
	touch $@
