"""The package as a whole: its layers, what importing it costs, and unusual installs."""

import ast
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import numba
import pytest

import sklearn_acedlnm
from sklearn_acedlnm._jit import kernel

PACKAGE = Path(sklearn_acedlnm.__file__).parent
LAYERS = [
    {"_common", "_jit", "_saving", "exceptions"},
    {"_sparse", "_splines"},
    {"_frame"},
    {"_maps"},
    {"_terms", "_families"},
    {"_solver", "bases"},
    {"_design"},
    {"_results"},
    {"_fitting"},
    {"_forecasting", "_old_formats", "_transformers"},
    {"_pooling"},
    {"_areas"},
    {"_estimators"},
    {"__init__", "_scoring", "datasets", "plotting", "reshape", "simulation"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
# The parts of each divided package, lowest first.
PARTS = {
    "_frame": "table dates grid exposure",
    "_terms": "core curves covariates lags",
    "_solver": "kernels algebra likelihood latent optimize search covariance solution",
    "_results": "uncertainty fitted effects attribution scenarios prediction checks reporting",
    "_pooling": "meta_regression first_stage common_basis second_stage study results",
}


def module_of(path):
    return path.relative_to(PACKAGE).with_suffix("").parts


@cache
def imports():
    """Return what each module imports of the package, in functions and for type checks too."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        targets = found.setdefault(module_of(path), set())
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                for name in node.names:
                    files = [source / f"{name.name}.py", source / name.name / "__init__.py"]
                    files += [source / "__init__.py", source.with_suffix(".py")]
                    targets.add(module_of(next(file for file in files if file.exists())))
    return found


def test_imports_run_down_the_layers():
    for module, targets in imports().items():
        for target in targets:
            assert HEIGHT[target[0]] <= HEIGHT[module[0]], f"{module} imports {target}"


@pytest.mark.parametrize("package", PARTS)
def test_imports_run_down_the_parts_of_a_package(package):
    order = [*PARTS[package].split(), "__init__"]
    for module, targets in imports().items():
        for target in targets:
            if module[0] == target[0] == package:
                assert order.index(target[1]) <= order.index(module[1]), f"{module}, {target}"


def test_no_imports_form_a_circle():
    assert len(list(TopologicalSorter(imports()).static_order())) == len(imports())


def test_a_package_is_used_through_what_it_exports():
    for module, targets in imports().items():
        for *package, name in targets:
            if name != "__init__" and list(module[: len(package)]) != package:
                exported = import_module(".".join(["sklearn_acedlnm", *package])).__all__
                assert name in exported, f"{module} imports {name} of {package}"


def test_the_tests_mirror_the_packages():
    tests = Path(__file__).parent
    for package in PARTS:
        for folder in (tests / package.lstrip("_")).glob("[a-z]*/"):
            assert folder.name in PARTS[package].split()


def test_one_import_reaches_the_submodules_without_matplotlib():
    script = (
        "import sys, sklearn_acedlnm as ace\n"
        "ace.bases, ace.exceptions, ace.reshape, ace.simulation\n"
        "sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_kernels_compile_where_no_cache_can_be_written():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # with no file, it has no place for a cache
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(scope["double"])
    assert kernel(scope["double"])(2.0) == 4.0
