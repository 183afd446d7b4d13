"""On the percentile scale, questions and answers are in percentiles, and models in units."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._arguments import LIMIT_COLUMNS, finite
from ..._results.fitted import Results
from ..._typing import Array
from ..first_stage import at_percentiles, percentiles_of

_EXPOSURES = ("value", "values", "reference", "history", "background", "within")


def in_units(results: Results, arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of a result function, with each percentile as an exposure."""
    seen = results.terms_of(None)[0].exposure.quantiles
    return {
        name: _exposure(given, name, seen) if name in _EXPOSURES else given
        for name, given in arguments.items()
    }


def _exposure(given: Any, name: str, seen: Array) -> Any:
    if given is None or isinstance(given, str):
        return given
    if name == "within" and np.ndim(given) == 1:
        ends = [None if end in (-np.inf, np.inf) else end for end in given]
        return tuple(_exposure(end, "Each end of within", seen) for end in ends)
    if isinstance(given, pd.DataFrame | pd.Series) and "estimate" in given:  # of minimum_risk
        given = np.squeeze(np.asarray(given["estimate"]))
    percentiles = finite(given, name)
    if percentiles.min() < 0 or percentiles.max() > 100:
        raise ValueError(
            f'With scale="percentile", {name} is in percentiles from 0 to 100; got {given!r}.'
        )
    return at_percentiles(percentiles, seen)


def ask_in_percentiles(
    question: Callable[..., pd.DataFrame], results: Results, arguments: dict[str, Any]
) -> pd.DataFrame:
    """Return the answer in percentiles, with the exposures themselves in a last column."""
    seen = results.terms_of(None)[0].exposure.quantiles
    frame = question(results, **in_units(results, arguments))
    if "value" in frame:
        asked = arguments.get("value", arguments.get("values"))
        frame["exposure"] = frame["value"]
        frame["value"] = (
            percentiles_of(frame["value"].to_numpy(), seen)
            if asked is None
            else np.repeat(np.asarray(asked, float), len(frame) // np.size(asked))
        )
    elif frame.columns.name == "exposure":
        frame["exposure"] = frame["estimate"]
        frame[LIMIT_COLUMNS] = percentiles_of(frame[LIMIT_COLUMNS].to_numpy(), seen)
        frame = frame.rename_axis(columns="percentile")
    if "reference" in frame.attrs:
        frame.attrs["reference"] = percentile_of(results, frame.attrs["reference"])
    return frame


def percentile_of(results: Results, value: float) -> float:
    seen = results.terms_of(None)[0].exposure.quantiles
    return round(float(percentiles_of(np.array(value), seen)), 9)
