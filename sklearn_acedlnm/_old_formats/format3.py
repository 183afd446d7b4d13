"""Opens estimators that were saved in format 3."""

from .._state import State, migration


@migration(3)
def _from_format_3(state: State) -> State:
    """Change nothing: format 4 only adds fields and parameters, whose defaults suit older files."""
    return state
