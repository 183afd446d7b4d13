"""The settings of terms as scikit-learn parameters, such as ``terms__0__n_basis``.

Terms never change, so setting one of these makes a new term and a new list.
"""

import dataclasses
from collections.abc import Iterator

from .._frame.table import listing
from .._terms import Term


def _parts(value: object) -> dict[str, object]:
    """Return a list's terms by position, or the settings of a term or basis by name."""
    if isinstance(value, list | tuple) and all(isinstance(item, Term) for item in value):
        return {str(position): term for position, term in enumerate(value)}
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {}


def nested_parameters(name: str, value: object) -> Iterator[tuple[str, object]]:
    """Yield each term, basis and setting within the parameter ``name``."""
    for key, part in _parts(value).items():
        yield f"{name}__{key}", part
        yield from nested_parameters(f"{name}__{key}", part)


def with_parameter(name: str, value: object, path: list[str], setting: object) -> object:
    """Return the parameter ``name`` with ``setting`` at the end of ``path``."""
    if not path:
        return setting
    parts, key = _parts(value), path[0]
    if key not in parts:
        raise ValueError(
            f"Invalid parameter {key!r} for {name}={value!r}. "
            + (f"Valid parameters are {listing(list(parts), 20)}." if parts else "It has none.")
        )
    changed = with_parameter(f"{name}__{key}", parts[key], path[1:], setting)
    if isinstance(value, list | tuple):
        parts[key] = changed
        return type(value)(parts.values())
    assert dataclasses.is_dataclass(value) and not isinstance(value, type)
    return dataclasses.replace(value, **{key: changed})
