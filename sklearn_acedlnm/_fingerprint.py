"""Digests of data, models and functions that are the same in every process."""

import dataclasses
import functools
import hashlib
import inspect
import json
import re
import sys
import sysconfig
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

_CONSTANTS = (int, float, str, tuple, np.ndarray, pd.Series, pd.DataFrame)
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _names(code: types.CodeType) -> list[str]:
    inner = [n for c in code.co_consts if isinstance(c, types.CodeType) for n in _names(c)]
    return [*code.co_names, *inner]


def _is_ours(module: Any) -> bool:
    return str(module).partition(".")[0] == "sklearn_acedlnm"


def _is_installed(module: Any) -> bool:
    """Say whether the module of this name is a library, as opposed to the user's own code."""
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    known = _is_ours(module) or module in sys.builtin_module_names
    return module != "__main__" and (known or path.startswith(_INSTALLED))


class Format1:
    """What checkpoints of format 1 recorded. Its digests must never change."""

    def __init__(self) -> None:
        self.functions: list[Any] = []

    def digest(self, value: Any) -> str:
        return _digest(json.dumps(self.describe(value), sort_keys=True).encode())

    def describe(self, value: Any) -> Any:
        """Return what identifies ``value``, as JSON."""
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.generic):
            return self.describe(value.item())
        if isinstance(value, Mapping):
            return {str(key): self.describe(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.describe(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, pd.DataFrame | np.ndarray | pd.Series | pd.Index):
            return self.array(value)
        if isinstance(value, functools.partial):
            return self.describe([value.func, value.args, value.keywords])
        if isinstance(value, types.FunctionType):
            return self.function(value)
        if isinstance(value, types.MethodType):
            return self.describe([value.__func__, value.__self__])
        if isinstance(value, types.CodeType):
            return [_digest(value.co_code), self.describe([value.co_consts, value.co_names])]
        if isinstance(value, BaseEstimator):
            parameters = inspect.signature(type(value)).parameters
            defaults = {name: parameter.default for name, parameter in parameters.items()}
            return self.settings(value, value.get_params(deep=False), defaults)
        if isinstance(value, type | types.ModuleType):
            return value.__name__
        return self.other(value)

    def array(self, value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            return {str(name): self.describe(column) for name, column in value.items()}
        array = np.asarray(value)
        numeric = array.dtype.kind in "biuf"
        return _digest(array.astype("<f8").tobytes() if numeric else repr(array.tolist()).encode())

    def settings(self, owner: Any, given: dict[str, Any], defaults: dict[str, Any]) -> Any:
        """Keep only what differs from the defaults, so that a new parameter changes nothing."""
        changed = {
            name: value
            for name, value in self.describe(given).items()
            if name not in defaults or value != self.describe(defaults[name])
        }
        return [type(owner).__name__, changed]

    def function(self, function: Any) -> Any:
        # Our own functions go by name alone, so that a later release can resume the folder.
        if _is_ours(function.__module__) or function in self.functions:
            return function.__qualname__
        self.functions.append(function)
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        defaults = [function.__defaults__, function.__kwdefaults__]
        parts = [function.__qualname__, function.__code__, *defaults, cells, self.read_by(function)]
        described = self.describe(parts)
        self.functions.pop()
        return described

    def read_by(self, function: Any) -> dict[str, Any]:
        """Return the global constants and the helpers that a function names."""
        scope = function.__globals__
        return {
            name: scope[name]
            for name in _names(function.__code__)
            if isinstance(scope.get(name), _CONSTANTS)
            or getattr(scope.get(name), "__globals__", None) is scope
        }

    def other(self, value: Any) -> Any:
        if type(value).__repr__ is object.__repr__:
            return [type(value).__name__, self.describe(getattr(value, "__dict__", None))]
        return repr(value)


class Contents(Format1):
    """Looks into every object, where format 1 trusted its ``repr``."""

    def __init__(self) -> None:
        super().__init__()
        self.objects: list[int] = []

    def describe(self, value: Any) -> Any:
        if id(value) in self.objects:
            return "itself"
        self.objects.append(id(value))
        described = _digest(value) if isinstance(value, bytes) else super().describe(value)
        self.objects.pop()
        return described

    def array(self, value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            columns = [[str(name), self.array(column.array)] for name, column in value.items()]
            return [columns, self.array(value.index)]
        if isinstance(value, pd.Series):
            return [self.array(value.array), self.array(value.index)]
        array = np.asarray(value)
        if array.dtype.kind in "mM":
            cells = _digest(array.astype(f"{array.dtype.kind}8[us]").tobytes())
        elif array.dtype.kind == "O" and pd.api.types.infer_dtype(array.ravel()) == "mixed":
            cells = self.describe(array.tolist())
        else:
            cells = super().array(self.rounded(array) if array.dtype.kind == "f" else array)
        return [array.shape, cells, [str(level) for level in getattr(value, "categories", [])]]

    def rounded(self, array: Any) -> Any:
        """Keep 30 bits of each number, since the last few differ between processors."""
        fraction, exponent = np.frexp(array.astype(float))
        return np.where(np.isnan(array), np.nan, np.ldexp(np.rint(fraction * 2**30), exponent - 30))

    def function(self, function: Any) -> Any:
        if _is_installed(function.__module__) and not function.__closure__:
            return function.__qualname__
        return super().function(function)

    def other(self, value: Any) -> Any:
        if dataclasses.is_dataclass(value):
            fields = dataclasses.fields(value)
            given = {field.name: getattr(value, field.name) for field in fields}
            return self.settings(value, given, {field.name: field.default for field in fields})
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:  # what cannot be pickled has no contents to compare
            return re.sub(r"0x[0-9a-fA-F]+", "", repr(value))
        if isinstance(reduced, str):
            return reduced
        _, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        if isinstance(state, dict):  # SciPy's distributions hold NumPy's global generator
            state = {name: item for name, item in state.items() if name != "_random_state"}
        return self.describe([type(value), arguments, state, list(items or ()), list(pairs or ())])


class Surroundings(Contents):
    """Also follows all that the user's code reads from outside, which may change as it runs."""

    def describe(self, value: Any) -> Any:
        described, owner = super().describe(value), value
        if not isinstance(owner, type):
            owner = type(value)
        if _is_installed(owner.__module__) or owner in self.functions:
            return described
        self.functions.append(owner)  # the methods and attributes of a user's class, once
        members = {
            name: getattr(member, "__func__", member)
            for base in owner.__mro__[::-1]
            if not _is_installed(base.__module__)
            for name, member in vars(base).items()
            if name == "__call__" or not name.startswith(("__", "_abc_"))
        }
        described = [described, self.describe(members)]
        self.functions.remove(owner)
        return described

    def read_by(self, function: Any) -> dict[str, Any]:
        if _is_installed(function.__module__):
            return {}
        names = _names(function.__code__)
        found = {name: function.__globals__[name] for name in names if name in function.__globals__}
        for name, value in list(found.items()):
            if isinstance(value, types.ModuleType) and not _is_installed(value.__name__):
                found[name] = {key: item for key, item in vars(value).items() if key in names}
        return found


def fingerprint(value: Any) -> str:
    """Return a digest of data, a model or a function."""
    return Contents().digest(value)


def fingerprint_with_surroundings(value: Any) -> str:
    """Return a digest that also covers the global variables and classes that ``value`` uses."""
    try:
        return Surroundings().digest(value)
    except (RecursionError, ValueError):  # too deep to follow, or a cell that is not yet bound
        return fingerprint(value)
