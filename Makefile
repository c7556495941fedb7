PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint docs

demo: $(VENV)/.core
	$(BIN)/hebbgraph explore 5x5 --steps 5000 --out runs/demo --overwrite

test: $(VENV)/.all
	$(BIN)/pytest --numprocesses 2 --quiet

lint: $(VENV)/.all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

docs: $(VENV)/.all
	$(BIN)/mkdocs build --strict

# The tested torch comes first, so that no other package chooses one.
$(VENV)/.torch: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) torch==2.13.0
	touch $@

$(VENV)/.core: $(VENV)/.torch pyproject.toml
	$(PIP) --editable .
	touch $@

$(VENV)/.all: $(VENV)/.torch pyproject.toml
	$(PIP) --editable '.[dev,baselines,robotics,control,cluster,export,docs]'
	touch $(VENV)/.core $@
