"""Phrases that the advice of several checks shares."""


def p_equals(pvalue: float) -> str:
    """Return a p-value as a paper would print it."""
    return "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.2g}"


def columns_code(names: list[str]) -> str:
    """Return one column, or a list of several, as the user would write it in Python."""
    return repr(names if len(names) > 1 else names[0])


def time_code(words: dict[str, str]) -> tuple[str, str]:
    """Return the time as code, and a sentence on what the user must do first if X has none."""
    if words["time"]:
        return words["time"], ""
    return "'time'", " X needs a column 'time' of dates or step numbers for that."
