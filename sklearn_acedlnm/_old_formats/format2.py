"""Opening estimators that were saved in format 2."""

from typing import Any

from .._state import migration


@migration(2)
def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Add ``form_uncertainty``, which takes effect at the next fit."""
    if "laml" not in state:  # only AceDLNMRegressor and LagModel have the two
        return state
    return {"form_uncertainty": "auto" if "adjust" in state else False, **state}
