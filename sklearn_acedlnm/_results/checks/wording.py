"""Phrases that the advice of several checks shares."""


def p_equals(pvalue: float) -> str:
    return "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.2g}"
