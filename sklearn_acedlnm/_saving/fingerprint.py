"""Digests of data, models and functions that are the same in every process.

A value is first *described* as JSON, and the digest is the SHA-256 of that text. Neither `hash` nor
a pickle would do, since they differ between processes and releases. Four classes describe, each
looking further than the one before:

- `Format1` is what the first checkpoints recorded, and trusts the ``repr`` of unknown objects;
- `Contents` looks into those objects, even into what pandas keeps to itself;
- `Portable` is the same under any version of pandas, and is behind `fingerprint`;
- `Surroundings` also follows global variables, and is behind `fingerprint_with_surroundings`.

Users' folders hold these digests, so a change in any description would stop them from resuming.
"""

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
from typing import TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from .._common.aliases import Array
from .foreign import holds_pandas

_Tabular: TypeAlias = (
    pd.DataFrame | pd.Series | pd.Index | pd.api.extensions.ExtensionArray | np.ndarray
)

# The types of global variable that count as part of a function that reads them.
_CONSTANTS = (int, float, str, tuple, np.ndarray, pd.Series, pd.DataFrame)
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_KEPT_BITS = 30  # of a float's 53: nine digits, since the last few differ between processors
_PICKLE_PROTOCOL = 4  # fixed, since the default changes with Python


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _names(code: types.CodeType) -> list[str]:
    """Return the global and attribute names in some code, and in the functions inside it."""
    inner = [n for c in code.co_consts if isinstance(c, types.CodeType) for n in _names(c)]
    return [*code.co_names, *inner]


def _is_ours(module: str) -> bool:
    return str(module).partition(".")[0] == "sklearn_acedlnm"


def _is_installed(module: str) -> bool:
    """Say whether the module of this name is a library, as opposed to the user's own code."""
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    known = _is_ours(module) or module in sys.builtin_module_names
    return module != "__main__" and (known or path.startswith(_INSTALLED))


class Format1:
    """What checkpoints of format 1 recorded. Its digests must never change."""

    def __init__(self) -> None:
        # The functions and classes that are being described, so that recursion ends.
        self.functions: list[object] = []

    def digest(self, value: object) -> str:
        return _digest(json.dumps(self.describe(value), sort_keys=True).encode())

    def describe(self, value: object) -> object:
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

    def array(self, value: _Tabular) -> object:
        """Describe a table or an array by its values alone."""
        if isinstance(value, pd.DataFrame):
            return {str(name): self.describe(column) for name, column in value.items()}
        array = np.asarray(value)
        if array.dtype.kind in "biuf":  # booleans and numbers, whatever their width
            return _digest(array.astype("<f8").tobytes())
        return _digest(repr(array.tolist()).encode())

    def settings(
        self, owner: object, given: Mapping[str, object], defaults: Mapping[str, object]
    ) -> object:
        """Keep only what differs from the defaults, so that a new parameter changes nothing."""
        described = self.describe(given)
        assert isinstance(described, dict)
        changed = {
            name: value
            for name, value in described.items()
            if name not in defaults or value != self.describe(defaults[name])
        }
        return [type(owner).__name__, changed]

    def function(self, function: types.FunctionType) -> object:
        """Describe a function by its code, its defaults and the values that it reads."""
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

    def read_by(self, function: types.FunctionType) -> dict[str, object]:
        """Return the global constants and the helpers that a function names."""
        scope = function.__globals__
        return {
            name: scope[name]
            for name in _names(function.__code__)
            if isinstance(scope.get(name), _CONSTANTS)
            or getattr(scope.get(name), "__globals__", None) is scope
        }

    def other(self, value: object) -> object:
        """Describe any other object by its ``repr``, unless that is only an address."""
        if type(value).__repr__ is object.__repr__:
            return [type(value).__name__, self.describe(getattr(value, "__dict__", None))]
        return repr(value)


class Contents(Format1):
    """Looks into every object, where format 1 trusted its ``repr``."""

    def __init__(self) -> None:
        super().__init__()
        self.objects: list[int] = []  # the ids of those being described, so that cycles end

    def describe(self, value: object) -> object:
        if id(value) in self.objects:
            return "itself"
        self.objects.append(id(value))
        described = _digest(value) if isinstance(value, bytes) else super().describe(value)
        self.objects.pop()
        return described

    def array(self, value: _Tabular) -> object:
        """Describe a table or an array by its values, shape, index and categories."""
        if isinstance(value, pd.DataFrame):
            columns = [[str(name), self.array(column.array)] for name, column in value.items()]
            return [columns, self.array(value.index)]
        if isinstance(value, pd.Series):
            return [self.array(value.array), self.array(value.index)]
        array = np.asarray(value)
        cells: object
        if array.dtype.kind in "mM":  # durations and dates, whatever their unit
            cells = _digest(array.astype(f"{array.dtype.kind}8[us]").tobytes())
        elif array.dtype.kind == "O" and pd.api.types.infer_dtype(array.ravel()) == "mixed":
            cells = self.describe(array.tolist())
        elif array.dtype.kind == "f":
            cells = super().array(self.rounded(array))
        else:
            cells = super().array(array)
        return [array.shape, cells, [str(level) for level in getattr(value, "categories", [])]]

    def rounded(self, array: Array) -> Array:
        """Keep `_KEPT_BITS` of each number, and make all NaNs alike."""
        fraction, exponent = np.frexp(array.astype(float))
        kept = np.ldexp(np.rint(fraction * 2**_KEPT_BITS), exponent - _KEPT_BITS)
        return np.where(np.isnan(array), np.nan, kept)

    def function(self, function: types.FunctionType) -> object:
        if _is_installed(function.__module__) and not function.__closure__:
            return function.__qualname__
        return super().function(function)

    def other(self, value: object) -> object:
        """Describe any other object by its fields, or by what a pickle of it would hold."""
        if dataclasses.is_dataclass(value):
            fields = dataclasses.fields(value)
            given = {field.name: getattr(value, field.name) for field in fields}
            return self.settings(value, given, {field.name: field.default for field in fields})
        try:
            reduced = value.__reduce_ex__(_PICKLE_PROTOCOL)
        except Exception:  # what cannot be pickled has no contents to compare
            return re.sub(r"0x[0-9a-fA-F]+", "", repr(value))
        if isinstance(reduced, str):
            return reduced
        # Of these five parts, the last three are optional.
        _, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        if isinstance(state, dict):  # SciPy's distributions hold NumPy's global generator
            state = {name: item for name, item in state.items() if name != "_random_state"}
        return self.describe([type(value), arguments, state, list(items or ()), list(pairs or ())])


class Portable(Contents):
    """Describes the objects of pandas by what they mean, since their insides change with it."""

    def array(self, value: _Tabular) -> object:
        """Make all missing cells alike. Among text, pandas 2 keeps None where pandas 3 has NaN."""
        if isinstance(value, pd.DataFrame | pd.Series) or hasattr(value, "categories"):
            return super().array(value)
        cells = np.asarray(value)
        if cells.dtype == object:
            cells = np.where(pd.isna(cells), np.nan, cells)
        return super().array(cells)

    def other(self, value: object) -> object:
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return self.array(value)
        if holds_pandas(value):
            return repr(value)  # which, unlike its pickle, shows no unit of storage
        return super().other(value)


class Surroundings(Portable):
    """Also follows all that the user's code reads from outside, which may change as it runs."""

    def describe(self, value: object) -> object:
        described = super().describe(value)
        owner = value if isinstance(value, type) else type(value)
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

    def read_by(self, function: types.FunctionType) -> dict[str, object]:
        """Return every global that a function names, and the named parts of a user's modules."""
        if _is_installed(function.__module__):
            return {}
        names = _names(function.__code__)
        found = {name: function.__globals__[name] for name in names if name in function.__globals__}
        for name, value in list(found.items()):
            if isinstance(value, types.ModuleType) and not _is_installed(value.__name__):
                found[name] = {key: item for key, item in vars(value).items() if key in names}
        return found


def fingerprint(value: object) -> str:
    """Return a digest of data, a model or a function."""
    return Portable().digest(value)


def has_fingerprint(value: object, digest: str | None) -> bool:
    """Say whether this release, or one that knew only `Contents`, made ``digest`` of ``value``."""
    return digest == fingerprint(value) or digest == Contents().digest(value)


def fingerprint_with_surroundings(value: object) -> str:
    """Return a digest that also covers the global variables and classes that ``value`` uses."""
    try:
        return Surroundings().digest(value)
    except (RecursionError, ValueError):  # too deep to follow, or a cell that is not yet bound
        return fingerprint(value)
