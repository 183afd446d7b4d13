"""Opens estimators that were saved in format 3."""

import math

from .._saving.state import State, migration


@migration(3)
def _from_format_3(state: State) -> State:
    """Add the probability of the form. The other new fields have defaults that suit."""
    if "form_pvalue_" in state:
        return {"form_probability_": math.nan, **state}
    return state
