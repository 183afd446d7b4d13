"""Phrases that the advice of several checks shares."""


def p_equals(pvalue: float) -> str:
    return "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.2g}"


def columns_code(names: list[str]) -> str:
    return repr(names if len(names) > 1 else names[0])


def time_code(words: dict[str, str]) -> tuple[str, str]:
    """Return the time as code, and what the user must do first if X has none."""
    if words["time"]:
        return words["time"], ""
    return "'time'", " X needs a column 'time' of dates or step numbers for that."
