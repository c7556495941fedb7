"""What importing brings in, and that the docstrings and the examples do what they say."""

import doctest
import importlib
import pkgutil
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import hebbgraph as hg

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
MODULES = [found.name for found in pkgutil.iter_modules(hg.__path__) if not found.ispkg]


def test_docstring_examples_hold():
    results = [doctest.testmod(importlib.import_module(f"hebbgraph.{name}")) for name in MODULES]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 30


def test_the_modules_load_nothing_heavy():
    heavy = {"gymnasium", "shapely", "matplotlib", "hypothesis", "torchhd", "torch._dynamo"}
    code = f"import sys; from hebbgraph import *; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_only_the_three_sibling_folders_join_the_package():
    found = {
        name
        for name in ("models", "envs", "train", "tests", "docs")
        if importlib.util.find_spec(f"hebbgraph.{name}")
    }
    assert found == {"models", "envs", "train"}
    with pytest.raises(AttributeError, match="BandCell"):
        hg.BandCell  # noqa: B018


def test_band_cells_fit_a_signal_better_than_raw_coordinates():
    errors = runpy.run_path(str(EXAMPLES / "fit_signal.py"))["main"]()
    assert errors["band cells"] < errors["raw coordinates"] / 10


def test_a_fast_weight_layer_learns_associative_recall():
    shares = runpy.run_path(str(EXAMPLES / "fast_weights.py"))["main"]()
    assert shares["untrained"] < 0.1
    assert shares["trained"] > 0.95
