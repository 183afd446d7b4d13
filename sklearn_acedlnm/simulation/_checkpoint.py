"""A folder of finished replicates, which survives a kill at any moment.

Format 1: ``study.json`` holds the format version and the study's fingerprint, and
``replicates.jsonl`` holds one line for each finished replicate.
"""

import functools
import hashlib
import inspect
import json
import os
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

FORMAT_VERSION = 1
Records = list[dict[str, Any]]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _describe_function(function: Any, seen: tuple[Any, ...]) -> Any:
    name = getattr(function, "__qualname__", repr(function))
    # Our own functions go by name alone, so that a later release can resume the folder.
    if str(function.__module__).partition(".")[0] == "sklearn_acedlnm" or function in seen:
        return name
    seen, code = (*seen, function), function.__code__
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    used = {n: function.__globals__[n] for n in _names(code) if n in function.__globals__}
    settings = {
        key: value
        for key, value in used.items()
        if isinstance(value, int | float | str | tuple | np.ndarray | pd.Series | pd.DataFrame)
        or getattr(value, "__globals__", None) is function.__globals__
    }
    return describe(
        [name, code, function.__defaults__, function.__kwdefaults__, cells, settings], seen
    )


def _names(code: types.CodeType) -> list[str]:
    inner = [n for c in code.co_consts if isinstance(c, types.CodeType) for n in _names(c)]
    return [*code.co_names, *inner]


def describe(value: Any, seen: tuple[Any, ...] = ()) -> Any:
    """Return what identifies ``value`` as JSON, the same in every process."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.generic):
        return describe(value.item(), seen)
    if isinstance(value, Mapping):
        return {str(key): describe(item, seen) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item, seen) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, pd.DataFrame):
        return {str(name): describe(column) for name, column in value.items()}
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        array = np.asarray(value)
        numeric = array.dtype.kind in "biuf"
        return _digest(array.astype("<f8").tobytes() if numeric else repr(array.tolist()).encode())
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords], seen)
    if isinstance(value, types.FunctionType):
        return _describe_function(value, seen)
    if isinstance(value, types.MethodType):
        return describe([value.__func__, value.__self__], seen)
    if isinstance(value, types.CodeType):
        return [_digest(value.co_code), describe([value.co_consts, value.co_names], seen)]
    if isinstance(value, BaseEstimator):
        # Only settings that differ from the defaults, so that a new parameter changes nothing.
        defaults = inspect.signature(type(value)).parameters
        settings = describe(value.get_params(deep=False), seen)
        changed = {k: v for k, v in settings.items() if v != describe(defaults[k].default, seen)}
        return [type(value).__name__, changed]
    if isinstance(value, type | types.ModuleType):
        return value.__name__
    if type(value).__repr__ is object.__repr__:
        return [type(value).__name__, describe(getattr(value, "__dict__", None), seen)]
    return repr(value)


class Checkpoint:
    """Opens or starts the folder of the study that ``identity`` describes, part by part."""

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        self.folder = Path(folder)
        self.log = self.folder / "replicates.jsonl"
        parts = {
            name: _digest(json.dumps(describe(part), sort_keys=True).encode())
            for name, part in identity.items()
        }
        manifest, draft = self.folder / "study.json", self.folder / "study.json.tmp"
        self.folder.mkdir(parents=True, exist_ok=True)
        if manifest.exists():
            self._check(json.loads(manifest.read_text()), parts)
        elif any(path != draft and path.name[0] != "." for path in self.folder.iterdir()):
            raise ValueError(f"{self.folder} holds files but no study. Use an empty folder.")
        else:
            draft.write_text(
                json.dumps({"format_version": FORMAT_VERSION, "study": parts}, indent=1)
            )
            os.replace(draft, manifest)

    def _check(self, saved: dict[str, Any], parts: dict[str, str]) -> None:
        if saved.get("format_version") != FORMAT_VERSION:
            raise ValueError(
                f"{self.folder} is in checkpoint format {saved.get('format_version')}, and this "
                f"release reads format {FORMAT_VERSION}. Upgrade sklearn-acedlnm."
            )
        different = [name for name, part in saved["study"].items() if parts.get(name) != part]
        if different:
            raise ValueError(
                f"{self.folder} holds another study, with different {' and '.join(different)}. "
                "Use a new folder, or delete this one."
            )

    def load(self) -> dict[int, Records]:
        """Return the finished replicates, and cut off a line that a kill left half written."""
        if not self.log.exists():
            return {}
        text = self.log.read_bytes()
        whole = text.rfind(b"\n") + 1
        if whole < len(text):
            os.truncate(self.log, whole)
        try:
            return dict(json.loads(line) for line in text[:whole].splitlines())
        except ValueError:
            raise ValueError(f"{self.log} is damaged. Delete it to start again.") from None

    def save(self, replicate: int, records: Records) -> None:
        with self.log.open("ab") as log:
            log.write(json.dumps([replicate, records]).encode() + b"\n")
