import ast
import doctest
import os
import shutil
import subprocess
import sys
import tomllib
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import pytest

import hebbgraph

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
FOLDERS = ("hebbgraph", "models", "envs", "train")
SOURCES = sorted(file.relative_to(ROOT) for folder in FOLDERS for file in (ROOT / folder).rglob("*.py"))
MAY_IMPORT = {
    "hebbgraph": {"torch", "numpy", "scipy"},
    "models": {"hebbgraph", "torch", "numpy", "scipy", "gymnasium", "safetensors"},
    "envs": {"gymnasium", "shapely", "numpy", "scipy", "yaml", "PIL"},
}
EXTRAS = {"stable_baselines3", "torchhd", "gymnasium_robotics", "ogbench", "mujoco", "dask", "distributed"}
EXCEPTIONS = {"hebbgraph.testing": {"hypothesis"}}


def dotted(path):
    parts = [part for part in path.with_suffix("").parts if part != "__init__"]
    return ".".join(parts if parts[0] == "hebbgraph" else ["hebbgraph", *parts])


def imports(source, package):
    """The folders and the libraries that a source imports, at its top or inside a function."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{base}.{alias.name}" for alias in node.names]
    found = set()
    for first, second, *_ in (f"{name}.".split(".") for name in names):
        found.add(second if first == "hebbgraph" and second in FOLDERS else first)
    return found - sys.stdlib_module_names


def python(code, cwd, path=None):
    env = os.environ | ({"PYTHONPATH": str(path)} if path else {})
    done = subprocess.run([sys.executable, "-c", code], cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_the_import_reader_sees_every_form():
    source = "import os, shapely.ops\nfrom hebbgraph import envs\ndef f():\n    from ..train.cli import main"
    assert imports(source, "hebbgraph.models") == {"shapely", "envs", "train"}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_point_one_way(folder):
    strays = {}
    for path in (path for path in SOURCES if path.parts[0] == folder):
        excused = [names for module, names in EXCEPTIONS.items() if dotted(path).startswith(module)]
        found = imports((ROOT / path).read_bytes(), dotted(path.parent))
        if stray := found.difference(MAY_IMPORT[folder], {folder}, *excused):
            strays[str(path)] = stray
    assert not strays


def test_importing_loads_only_what_is_needed():
    show = "print(*sys.modules)"
    stages = "from hebbgraph import *", "import hebbgraph.train, hebbgraph.train.commands.bench"
    modules, commands = python("\n".join(["import sys", *(f"{stage}; {show}" for stage in stages)]), ROOT)
    assert "torch" in modules.split()
    heavy = {"gymnasium", "shapely", "matplotlib", "hypothesis", "torch._dynamo"}
    assert not set(modules.split()) & (EXTRAS | heavy)
    assert not set(commands.split()) & EXTRAS


def test_the_version_is_stated_alike():
    assert PROJECT["project"]["version"] == hebbgraph.__version__


def test_a_plain_install_is_whole_and_imports_in_the_checkout(tmp_path):
    checkout, site = tmp_path / "checkout", tmp_path / "site"
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, checkout / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, checkout)
    wanted = {
        file.relative_to(checkout / "hebbgraph" if folder == "hebbgraph" else checkout)
        for folder in FOLDERS
        for file in (checkout / folder).rglob("*")
        if file.is_file()
    }
    offline = "--no-deps", "--no-build-isolation", "--no-index", "--no-compile"
    subprocess.run([sys.executable, "-m", "pip", "install", *offline, "--target", site, checkout], check=True)

    home = site / "hebbgraph"
    assert {file.relative_to(home) for file in home.rglob("*") if file.is_file()} == wanted
    assert not [folder for folder in FOLDERS[1:] if (site / folder).exists()]
    code = "from hebbgraph import envs, models, train\nfor m in envs, models, train: print(m.__path__[0])"
    assert python(code, checkout, site) == [str(checkout / name) for name in ("envs", "models", "train")]


@pytest.mark.parametrize(
    "module", [dotted(path) for path in SOURCES if b">>> " in (ROOT / path).read_bytes()]
)
def test_the_docstrings_examples_hold(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(
        import_module(module), optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    assert result.attempted
    assert not result.failed
