"""Words and figures for a paper: labels, cumulated ratios, two exposures, and mixtures."""

import re

from combination_questions import _draw

from sklearn_acedlnm import plotting

LABELS = {"x": ("heat in $ {0}", "%"), "z": "damp $_^$", "y": "deaths"}
# Python's calls, keywords and classes; a fourth digit or an exponent; and doubled punctuation.
NO_PROSE = re.compile(
    r"[a-z]\(|\w=|[a-z][A-Z]|\bAce\b|[1-9]\.\d{3}|0\.0*[1-9]\d{3}|\de[+-]\d|\.\.|  |,,"
)


def _pair(f):
    """Return the exposure with another or with its modifier, or alone if it has neither."""
    if f.case.is_pooled:
        return None
    fit = f.last._results().fit
    dates = [name for name, each in fit.modifiers.items() if each.variable.is_date]
    return [name for name in fit.columns if name not in dates][:2]


def _of_a_pair(display):
    def make(f):
        group = f.level.get("group")
        return display.from_estimator(f.model, _pair(f), group=group, labels=LABELS)

    return lambda f: None if len(_pair(f) or "ab") < 2 else _draw(make)(f)


COSTLY = {
    "plot, labelled": _draw(lambda f: f.model.plot(labels=LABELS)),
    "plot, cumulated by lag": _draw(
        lambda f: plotting.RateRatioDisplay.from_estimator(
            f.model, *f.pair, by_lag="cumulative", **f.which
        )
    ),
    "InteractionDisplay": _of_a_pair(plotting.InteractionDisplay),
    "JointRatioDisplay": _of_a_pair(plotting.JointRatioDisplay),
    "MixtureWeightsDisplay": _draw(
        lambda f: plotting.MixtureWeightsDisplay.from_estimator(f.model, labels=LABELS)
    ),
}
REFUSALS = [
    (
        ["plot, cumulated by lag", "InteractionDisplay", "JointRatioDisplay"],
        lambda case: case.is_pooled,
    ),
    (["MixtureWeightsDisplay"], lambda case: case.is_pooled or "mixture" not in case.term),
]


def the_methods_are_prose(f):
    text = f.last.describe(labels=LABELS)
    assert not NO_PROSE.findall(text), NO_PROSE.findall(text)
    assert "heat in $ {0} (%)" in text, text


INVARIANTS = [the_methods_are_prose]
