"""On the percentile scale, questions and answers are in percentiles, and models in units."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..._common.aliases import Array, Label
from ..._common.arguments import LIMIT_COLUMNS, finite
from ..._results.fitted import EffectResults
from ..first_stage import at_percentiles, percentiles_of

# A reference is reported to this many decimals, so that 50 comes back as 50 from its way through
# a site's units, and is the same at all sites.
_REFERENCE_DECIMALS = 9

# The reference that a result notes: one, or one for each level of ``by``.
Noted: TypeAlias = "float | str | dict[Label, Noted] | None"


@dataclass(frozen=True)
class ExposureArguments:
    """Which arguments of a result function are exposures. All others are passed on as they are.

    Attributes
    ----------
    evaluated_at : str, optional
        The argument whose exposures the result lists in its column ``value``.
    points : tuple of str
        Other arguments that hold one exposure or several.
    ranges : tuple of str
        Arguments that hold a (low, high) of exposures, of which either end may be open.
    """

    evaluated_at: str | None = None
    points: tuple[str, ...] = ()
    ranges: tuple[str, ...] = ()

    @property
    def names(self) -> set[str]:
        return {
            name for name in (self.evaluated_at, *self.points, *self.ranges) if name is not None
        }


def ask_in_percentiles(
    question: Callable[..., pd.DataFrame],
    results: EffectResults,
    names: list[str],
    seen: Mapping[str, Array],
    arguments: Mapping[str, Any],
    exposures: ExposureArguments,
) -> pd.DataFrame:
    """Return the answer in percentiles, with the exposures themselves in a last column.

    ``seen`` has each exposure's quantiles at the site, or at the average one. ``names`` are those
    that ``exposure=`` picks.
    """
    frame = question(results, **in_units(names, seen, arguments, exposures))
    own = seen[names[0]]
    if exposures.evaluated_at is not None and "value" in frame:
        asked = arguments.get(exposures.evaluated_at)
        frame["exposure"] = frame["value"]
        if asked is None:
            frame["value"] = percentiles_of(frame["value"].to_numpy(), own)
        else:  # ties have no one percentile, so give back those that were asked for
            n_lags = frame["lag"].nunique() if "lag" in frame else 1
            frame["value"] = np.resize(np.repeat(np.asarray(asked, float), n_lags), len(frame))
    elif frame.columns.name == "exposure":  # the estimate is itself one, as of the minimum risk
        frame["exposure"] = frame["estimate"]
        frame[LIMIT_COLUMNS] = percentiles_of(frame[LIMIT_COLUMNS].to_numpy(), own)
        frame = frame.rename_axis(columns="percentile")
    if "reference" in frame.attrs:
        frame.attrs["reference"] = percentile_of(own, frame.attrs["reference"])
    return frame


def in_units(
    names: list[str],
    seen: Mapping[str, Array],
    arguments: Mapping[str, Any],
    exposures: ExposureArguments,
) -> dict[str, Any]:
    """Return the arguments of a result function, with each percentile as an exposure."""
    given = {role: each for role, each in arguments.items() if role in exposures.names}
    mappings = {
        role: dict(each)
        for role, each in given.items()
        if isinstance(each, Mapping) or named_columns(each) & set(seen)
    }
    names = changed_names(names, arguments, mappings)

    def translated(role: str, value: Any, name: str) -> Any:
        if name not in seen:  # the question will refuse it
            return value
        if role in exposures.ranges and np.ndim(value) == 1:
            ends = [None if end in (-np.inf, np.inf) else end for end in value]
            return tuple(_exposure(end, f"Each end of {role}", seen[name]) for end in ends)
        return _exposure(value, role, seen[name])

    found = dict(arguments)
    for role, value in given.items():
        if role in mappings:
            found[role] = {k: translated(role, each, str(k)) for k, each in mappings[role].items()}
        elif len(names) == 1 or value is None or isinstance(value, str):
            found[role] = translated(role, value, names[0])
        elif role in exposures.ranges or np.isscalar(value):  # the same percentiles of each
            found[role] = {name: translated(role, value, name) for name in names}
        elif len(value) == len(names):  # an entry for each
            found[role] = [translated(role, *pair) for pair in zip(value, names, strict=True)]
    return found


def changed_names(
    names: list[str], arguments: Mapping[str, Any], roles: Iterable[str]
) -> list[str]:
    """Return the exposures that these arguments name, or else the ``names`` of ``exposure=``."""
    named = set().union(*(named_columns(arguments.get(role)) for role in roles))
    return sorted(named) if named and arguments.get("exposure") is None else names


def named_columns(given: object) -> set[str]:
    """Return the labels of an argument that may name exposures: a mapping, a Series or a frame."""
    labels = (
        given.keys() if isinstance(given, Mapping | pd.Series) else getattr(given, "columns", ())
    )
    if isinstance(given, pd.Series | pd.DataFrame) and "estimate" in labels:  # a minimum risk
        return set()
    return {label for label in labels if isinstance(label, str)}


def as_percentiles(noted: Noted, names: list[str], seen: Mapping[str, Array]) -> Noted:
    """Return what a burden notes as its reference, which for several ``names`` is by name."""
    if len(names) > 1 and isinstance(noted, dict):
        return {name: percentile_of(seen[str(name)], each) for name, each in noted.items()}
    return percentile_of(seen.get(names[0], next(iter(seen.values()))), noted)


def percentile_of(seen: Array, reference: Noted) -> Noted:
    """Return a reference exposure as a percentile."""
    if reference is None or isinstance(reference, str):  # a counterfactual, or each row's minimum
        return reference
    if isinstance(reference, dict):
        return {level: percentile_of(seen, each) for level, each in reference.items()}
    return round(float(percentiles_of(np.array(reference), seen)), _REFERENCE_DECIMALS)


def _exposure(given: object, name: str, seen: Array) -> Array | pd.DataFrame | str | None:
    """Return percentiles as exposures. None and a word, such as "minimum", stay."""
    if given is None or isinstance(given, str):
        return given
    if isinstance(given, pd.DataFrame) and "estimate" in given:
        # The output of minimum_risk stays a frame, so `attributable` knows it to be uncertain.
        exposures = _exposure(given["estimate"].to_numpy(), name, seen)
        if "exposure" in given:  # take its own, unless that is another site's
            own = given["exposure"].to_numpy()
            exposures = np.where(percentiles_of(own, seen) == given["estimate"], own, exposures)
        return given.assign(estimate=exposures)
    if isinstance(given, pd.Series) and "estimate" in given:  # one row of that
        given = given["estimate"]
    percentiles = finite(given, name)
    if percentiles.min() < 0 or percentiles.max() > 100:
        raise ValueError(
            f'With scale="percentile", {name} is in percentiles from 0 to 100; got {given!r}.'
        )
    return at_percentiles(percentiles, seen)
