PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo test lint

demo: .venv/.core
	$(BIN)/hebbgraph explore 5x5 --steps 10000 --out runs/demo --overwrite

test: .venv/.all
	$(BIN)/pytest --numprocesses 2 --quiet

.venv/.core: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) torch
	$(PIP) --editable .
	touch $@

.venv/.all: .venv/.core
	$(PIP) --editable '.[dev,baselines,robotics,cluster]'
	touch $@
