"""Opens estimators that were saved in format 4."""

from .._state import State, migration


@migration(4)
def _from_format_4(state: State) -> State:
    """Change nothing: the new fields have defaults that suit."""
    return state
