"""The package as a whole: its layers, what importing it costs, and unusual installs."""

import ast
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import sklearn_acedlnm
from sklearn_acedlnm._jit import kernel

PACKAGE = Path(sklearn_acedlnm.__file__).parent
LAYERS = [
    {
        "_arguments",
        "_linalg",
        "_docstrings",
        "_jit",
        "_progress",
        "_state",
        "_threads",
        "_typing",
        "_warn",
        "exceptions",
    },
    {"_checkpoint", "_fingerprint"},
    {"_splines"},
    {"_frame"},
    {"_terms", "_families"},
    {"_solver", "bases"},
    {"_design"},
    {"_results"},
    {"_pipelines", "_transformers"},
    {"_pooling"},
    {"_estimators"},
    {"__init__", "_compare", "datasets", "plotting", "simulation"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = (node.module or "__init__").partition(".")[0]
                assert HEIGHT[target] <= HEIGHT[parts[0]], f"{path.name} imports {target}"


def test_importing_does_not_import_matplotlib():
    script = "import sys, sklearn_acedlnm.simulation; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_kernels_compile_where_no_cache_can_be_written():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # with no file, it has no place for a cache
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(scope["double"])
    assert kernel(scope["double"])(2.0) == 4.0
