"""Saved state: built-in types and plain arrays, under a format version.

Private objects are saved as dictionaries under a tag, so no private module path reaches a
file. Tags and field names are the format: changing one needs a new `FORMAT_VERSION` and a
`migration`, which belongs in `_old_formats`.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .foreign import BUILDERS, holds_pandas, taken_apart

FORMAT_VERSION = 5
_VERSION_KEY = "_format_version"
_TAG_KEY = "__record__"

# The attributes of an estimator, or the fields of a record, by name. They can hold anything.
State: TypeAlias = dict[str, Any]
Migration: TypeAlias = Callable[[State], State]
T = TypeVar("T", bound=type)


# Entry n turns a state of version n into one of version n + 1.
_MIGRATIONS: dict[int, Migration] = {}
# By tag, what builds an object from its fields. `record` adds our own classes.
_BUILDERS: dict[str, Callable[..., object]] = {**BUILDERS, "pairs": lambda items: dict(items)}
_TAGS: dict[type, str] = {}


def public(cls: T) -> T:
    """Make pickle refer to a class by its public path."""
    cls.__module__ = "sklearn_acedlnm"
    return cls


def record(tag: str) -> Callable[[T], T]:
    """Register a dataclass as part of the saved format."""
    assert tag not in BUILDERS

    def register(cls: T) -> T:
        _BUILDERS[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def migration(version: int) -> Callable[[Migration], Migration]:
    """Register the function that turns a state of this version into one of the next."""

    def register(function: Migration) -> Migration:
        return _MIGRATIONS.setdefault(version, function)

    return register


def encode(value: Any) -> Any:
    """Return ``value`` with every record, and every object of pandas, as a dictionary."""
    if type(value) in _TAGS:
        fields = {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {_TAG_KEY: _TAGS[type(value)], **fields}
    if type(value) is dict:
        if any(map(holds_pandas, value)):  # a record cannot be a key
            return {_TAG_KEY: "pairs", "items": encode(list(value.items()))}
        return {key: encode(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(encode(item) for item in value)
    if isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64):
        return value.item()
    if parts := taken_apart(value):
        tag, fields = parts
        return {_TAG_KEY: tag, **encode(fields)}
    return value


def decode(value: Any) -> Any:
    """Undo `encode`."""
    if type(value) is dict:
        fields = {key: decode(item) for key, item in value.items() if key != _TAG_KEY}
        return _BUILDERS[value[_TAG_KEY]](**fields) if _TAG_KEY in value else fields
    if type(value) in (list, tuple):
        return type(value)(decode(item) for item in value)
    return value


class PlainState:
    """Mixin for a term or a basis, whose settings may be objects of pandas, such as a period."""

    def __getstate__(self) -> State:
        return encode(dict(vars(self)))

    def __setstate__(self, state: State) -> None:
        vars(self).update(decode(state))


class VersionedState:
    """Mixin that pickles an estimator in the versioned format.

    It leaves out scikit-learn's version, on which nothing in the state depends.
    """

    def __getstate__(self) -> State:
        return {**encode(dict(vars(self))), _VERSION_KEY: FORMAT_VERSION}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        version = state.pop(_VERSION_KEY)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version}, and this release "
                f"reads formats up to {FORMAT_VERSION}. Upgrade sklearn-acedlnm."
            )
        for step in range(version, FORMAT_VERSION):
            state = _MIGRATIONS[step](state)
        # A parameter that the file's release did not have takes its default.
        for name, parameter in inspect.signature(type(self).__init__).parameters.items():
            if parameter.default is not parameter.empty and version < FORMAT_VERSION:
                state.setdefault(name, parameter.default)
        vars(self).update(decode(state))  # as pickle does, without any property's setter
