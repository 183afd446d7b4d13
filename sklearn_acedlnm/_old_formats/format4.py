"""Opens estimators that were saved in format 4."""

from .._saving.state import State, migration


@migration(4)
def _from_format_4(state: State) -> State:
    """Tag the posteriors that came with a departure. The new fields have defaults that suit."""
    _tag_departures(state)
    return state


def _tag_departures(value: object) -> None:
    """Go through a saved state, in which a record is a dictionary, and change its fits in place.

    Format 3 kept a departure in the posterior. Saved again in format 4, it is the other form.
    """
    if isinstance(value, dict):
        posterior, other = value.get("posterior"), value.get("other_form")
        if isinstance(posterior, dict):
            if isinstance(other, dict) and other["__record__"] == "departure":
                posterior["departure"] = value.pop("other_form")
            if posterior.get("departure") is None:
                posterior.pop("departure", None)
            else:
                posterior["__record__"] = "format3_posterior"
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            _tag_departures(item)
