"""Opens estimators that were saved in format 2."""

from .._saving.state import State, migration


@migration(2)
def _from_format_2(state: State) -> State:
    """Add ``form_uncertainty``, which takes effect at the next fit."""
    if "laml" not in state:  # only AceDLNMRegressor and LagModel have laml, and the new parameter
        return state
    is_lag_model = "adjust" in state
    return {"form_uncertainty": "auto" if is_lag_model else False, **state}
