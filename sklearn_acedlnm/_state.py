"""Saved state: built-in types and plain arrays, under a format version.

Private objects are saved as dictionaries under a tag, so no private module path reaches a
file. Tags and field names are the format: changing one needs a new `FORMAT_VERSION` and an
entry in `_MIGRATIONS`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

FORMAT_VERSION = 1
_VERSION_KEY, _TAG_KEY = "_format_version", "__record__"
# Entry n turns a state of version n into one of version n + 1.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}

T = TypeVar("T", bound=type)


def public(cls: T) -> T:
    """Make pickle refer to a class by its public path."""
    cls.__module__ = "sklearn_acedlnm"
    return cls


def record(tag: str) -> Callable[[T], T]:
    """Register a dataclass as part of the saved format."""

    def register(cls: T) -> T:
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def encode(value: Any) -> Any:
    """Return ``value`` with every record as a dictionary."""
    if type(value) in _TAGS:
        fields = {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {_TAG_KEY: _TAGS[type(value)], **fields}
    if type(value) is dict:
        return {key: encode(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(encode(item) for item in value)
    return value.item() if isinstance(value, np.number | np.bool_) else value


def decode(value: Any) -> Any:
    """Undo `encode`."""
    if type(value) is dict:
        fields = {key: decode(item) for key, item in value.items() if key != _TAG_KEY}
        return _CLASSES[value[_TAG_KEY]](**fields) if _TAG_KEY in value else fields
    if type(value) in (list, tuple):
        return type(value)(decode(item) for item in value)
    return value


class VersionedState:
    """Mixin that pickles an estimator in the versioned format.

    It leaves out scikit-learn's version, on which nothing in the state depends.
    """

    def __getstate__(self) -> dict[str, Any]:
        return {**encode(dict(self.__dict__)), _VERSION_KEY: FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(_VERSION_KEY)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version}, and this release "
                f"reads formats up to {FORMAT_VERSION}. Upgrade sklearn-acedlnm."
            )
        for step in range(version, FORMAT_VERSION):
            state = _MIGRATIONS[step](state)
        self.__dict__.update(decode(state))
