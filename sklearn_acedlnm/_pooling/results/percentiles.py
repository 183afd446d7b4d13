"""On the percentile scale, questions and answers are in percentiles, and models in units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..._arguments import LIMIT_COLUMNS, finite
from ..._results.fitted import EffectResults
from ..._typing import Array, Label
from ..first_stage import at_percentiles, percentiles_of

# A reference is reported to this many decimals, so that 50 comes back as 50 from its way through
# a site's units, and is the same at all sites.
_REFERENCE_DECIMALS = 9

# The reference that a result notes: one, or one for each level of ``by``.
Noted: TypeAlias = "float | dict[Label, Noted]"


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
    seen: Array,
    arguments: Mapping[str, Any],
    exposures: ExposureArguments,
) -> pd.DataFrame:
    """Return the answer in percentiles, with the exposures themselves in a last column.

    ``seen`` has the quantiles of the site, or of the average one.
    """
    frame = question(results, **in_units(seen, arguments, exposures))
    if exposures.evaluated_at is not None and "value" in frame:
        asked = arguments.get(exposures.evaluated_at)
        frame["exposure"] = frame["value"]
        if asked is None:
            frame["value"] = percentiles_of(frame["value"].to_numpy(), seen)
        else:  # ties have no one percentile, so give back those that were asked for
            n_lags = frame["lag"].nunique() if "lag" in frame else 1
            frame["value"] = np.resize(np.repeat(np.asarray(asked, float), n_lags), len(frame))
    elif frame.columns.name == "exposure":  # the estimate is itself one, as of the minimum risk
        frame["exposure"] = frame["estimate"]
        frame[LIMIT_COLUMNS] = percentiles_of(frame[LIMIT_COLUMNS].to_numpy(), seen)
        frame = frame.rename_axis(columns="percentile")
    if "reference" in frame.attrs:
        frame.attrs["reference"] = percentile_of(seen, frame.attrs["reference"])
    return frame


def in_units(
    seen: Array, arguments: Mapping[str, Any], exposures: ExposureArguments
) -> dict[str, Any]:
    """Return the arguments of a result function, with each percentile as an exposure."""
    translated = dict(arguments)
    for name, given in arguments.items():
        if name in exposures.ranges and np.ndim(given) == 1:
            ends = [None if end in (-np.inf, np.inf) else end for end in given]
            translated[name] = tuple(_exposure(end, f"Each end of {name}", seen) for end in ends)
        elif name in exposures.names:
            translated[name] = _exposure(given, name, seen)
    return translated


def percentile_of(seen: Array, reference: Noted) -> Noted:
    """Return a reference exposure as a percentile."""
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
