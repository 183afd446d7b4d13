"""Kernels: their cache across upgrades and failures, and their portable form."""

import ast
import gc
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile
from numpy.testing import assert_allclose

import sklearn_acedlnm
from sklearn_acedlnm._solver.kernels import simd_llvm, simd_portable

PACKAGE = Path(sklearn_acedlnm.__file__).parent
CALLEE = "from ._jit import subroutine\n@subroutine\ndef inner(x):\n    return {} * x\n"
CALLER = """from ._jit import kernel
from .callee import inner
@kernel
def outer(x):
    return inner(x) + 1
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Import afresh a package of two kernels, with this package's way of compiling."""
    folder = tmp_path / "two_kernels"
    folder.mkdir()
    shutil.copytree(PACKAGE / "_jit", folder / "_jit", ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "caller.py").write_text(CALLER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def fresh(factor):
        (folder / "callee.py").write_text(CALLEE.format(factor))
        for name in [name for name in sys.modules if name.startswith(folder.name)]:
            del sys.modules[name]
        importlib.invalidate_caches()
        return importlib.import_module("two_kernels.caller").outer

    return fresh


def test_a_changed_callee_in_another_file_is_recompiled(install):
    assert install(2)(1.0) == 3
    again = install(2)
    assert again(1.0) == 3 and again.stats.cache_hits
    upgraded = install(5)
    assert upgraded(1.0) == 6
    assert len(list(Path(upgraded.stats.cache_path).glob("caller.*.nbc"))) == 1


def test_compiling_is_announced_once_and_loading_is_not(install, caplog, capsys):
    outer = install(2)
    assert outer(1.0) == outer(1) == 3  # compiled twice, with warnings as errors
    assert ["is compiling" in record.message for record in caplog.records] == [True]
    assert install(2)(1.0) == 3 and len(caplog.records) == 1
    assert not capsys.readouterr().out


def test_compiling_leaves_python_and_numba_as_they_were(install):
    search = numba.types.Function.get_call_type
    assert install(2)(1.0) == 3
    with pytest.raises(numba.TypingError):
        install(2)("text")
    assert gc.isenabled() and numba.types.Function.get_call_type is search
    assert numba.njit(lambda n: np.ones(max(n, 1)).sum())(3) == 3


def test_a_damaged_or_unwritable_cache_costs_only_time(install, monkeypatch):
    first = install(2)
    first(1.0)
    for path in Path(first.stats.cache_path).glob("*.nb?"):
        path.write_bytes(path.read_bytes()[:30])
    assert install(2)(1.0) == 3

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    outer = install(3)
    monkeypatch.setattr(os, "replace", full_disk)
    assert outer(1.0) == 4


@pytest.mark.parametrize("killed", [False, True])
def test_a_failed_write_never_leaves_the_index_on_older_code(install, monkeypatch, killed):
    first = install(2)
    first(1)  # the first data file now holds code for integers
    folder = Path(first.stats.cache_path)
    for index in folder.glob("*.nbi"):
        index.unlink()  # as good as stale, so numba counts its data files from one again

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        # A kill between the two writes raises nothing, and so nothing is tidied up.
        patch.setattr(IndexDataCacheFile, "_save_data", (lambda *_: None) if killed else full_disk)
        assert install(2)(0.25) == 1.5
    assert killed or not list(folder.glob("*.nbi"))
    assert install(2)(0.25) == 1.5
    again = install(2)
    assert again(0.25) == 1.5 and again.stats.cache_hits


def defining_file(path, name):
    """Follow relative imports of ``name``, through any package's exports, to where it is made."""
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if not (isinstance(node, ast.ImportFrom) and node.level):
            continue
        for alias in node.names:
            if (alias.asname or alias.name) == name:
                source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                if (module := source / f"{alias.name}.py").exists():
                    return module
                file = source / "__init__.py" if source.is_dir() else source.with_suffix(".py")
                return defining_file(file, alias.name)
    return path


def test_kernels_read_constants_only_from_files_that_key_the_cache():
    for path in PACKAGE.rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        used = {
            name.id
            for node in tree.body
            if {"kernel", "subroutine"} & set(map(ast.unparse, getattr(node, "decorator_list", [])))
            for line in node.body
            for name in ast.walk(line)
            if isinstance(name, ast.Name)
        }
        imports = [node for node in tree.body if isinstance(node, ast.ImportFrom)]
        for name in used & {alias.asname or alias.name for node in imports for alias in node.names}:
            text = defining_file(path, name).read_text(encoding="utf-8")
            assert "_jit import" in text or "from numba" in text, name


def every_operation(simd):
    def run(a, out):
        weights = simd.lanes(simd.load(a, 1))
        x = simd.fma(2.0, simd.load(a, 6), simd.times(simd.item(a, 7), weights))
        simd.store(out, 0, x)
        simd.add_to(out, 1, 3.0, simd.blend_rows(weights, a, 1, 5, 0.5))
        simd.add_outer(out, 5, 5, weights, x)
        return simd.total(x)

    return run


every_implementation = pytest.mark.parametrize(
    ("simd", "compile"),
    [(simd_llvm, numba.njit), (simd_portable, numba.njit), (simd_portable, lambda f: f)],
)


@every_implementation
def test_vector_operations_agree_with_numpy(simd, compile):
    a, out, expected = np.random.default_rng(0).normal(size=(5, 5)), *np.zeros((2, 5, 5))
    x = 2 * a[1, 1:] + a[1, 2] * a[0, 1:]
    expected[0, :4] = x
    expected[0, 1:] += 3 * (a[0, 1:] @ a[:4, 1:] + 0.5)
    expected[1:, :4] = np.outer(a[0, 1:], x)
    assert compile(every_operation(simd))(a, out) == pytest.approx(x.sum())
    assert_allclose(out, expected)


@every_implementation
def test_operations_on_runs_agree_with_numpy(simd, compile):
    @compile
    def run(a, n, outer, blend, product, gathered):
        simd.clear(outer[7])
        simd.add_outer_run(outer, 1, 24, (2.0, -1.0, 0.5), a, 3, n)
        simd.add_blend_run(a, 2, 24, (2.0, -1.0), blend, 1, n)
        simd.add_product_run(a, a, 5, 4, 1, n, product)
        simd.add_gathered_run(gathered, 26, a, 8, a, 3, n, np.array([5, 0, 2]))
        return simd.total(simd.blend_dot_run(a, 2, 24, (2.0, -1.0), a, 48, n))

    a = np.random.default_rng(0).normal(size=(6, 24))
    for n in (0, 4, 8, 20):
        found, expected = np.ones((2, 4, 8, 24))
        blend = 2 * a[0, 2 : 2 + n] - a[1, 2 : 2 + n]
        expected[0, :3, 1 : 1 + n] += np.outer([2, -1, 0.5], a[0, 3 : 3 + n])
        expected[0, 7] = 0
        expected[1, 0, 1 : 1 + n] += blend
        expected[2, 4:, 1 : 1 + n] += a[:5, 4:8].T @ a[:5, 1 : 1 + n]
        expected[3, 1:5, 2 : 2 + n] += a[[5, 0, 2], 8:12].T @ a[[5, 0, 2], 3 : 3 + n]
        assert run(a, n, *found) == pytest.approx(blend @ a[2, :n])
        assert_allclose(found, expected)


SMALL_FIT = """
import numpy as np
from sklearn_acedlnm import AceDLNMRegressor
from sklearn_acedlnm.simulation import make_ace
data = make_ace(40, f=lambda e: 2 + 0.1 * e, max_lag=3, random_state=0)
model = data.pipeline(AceDLNMRegressor("poisson", [], n_basis=4)).set_params(lags__n_basis=4)
loglik = model.fit(data.X, data.y)[-1].loglik_
"""


def test_a_fit_without_the_compiler_gives_the_same_numbers():
    command, scope = [sys.executable, "-W", "error", "-c", SMALL_FIT + "print(loglik)"], {}
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    exec(SMALL_FIT, scope)
    assert float(printed) == pytest.approx(scope["loglik"], abs=1e-4)
