"""Opens estimators that were saved in format 3."""

import math

from .._state import State, migration


@migration(3)
def _from_format_3(state: State) -> State:
    """Move each posterior's departure to its fit. The other new fields have defaults that suit."""
    if "form_pvalue_" in state:
        state = {"form_probability_": math.nan, **state}
    _move_departures(state)
    return state


def _move_departures(value: object) -> None:
    """Go through a saved state, in which a record is a dictionary, and change its fits in place."""
    if isinstance(value, dict):
        posterior = value.get("posterior")
        if isinstance(posterior, dict) and "departure" in posterior:
            value["other_form"] = posterior.pop("departure")
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            _move_departures(item)
