"""Whether an effect changes along its modifier in the way that the term allows.

A linear modifier misses an effect that sets in at a threshold, or is greatest in the middle. It
also misses a window that moves: it can only fade one set of lags into another, and overshoots into
lags that seem protective. An `Ace` keeps its lags whatever the modifier.

The score test is of the products of a few functions of the modifier with a few summaries of the
exposure, each row's:

1. effect at the modifier's mean, and its change along the modifier;
2. mean exposure over the window, and the tilt of that window from early lags to late ones.
"""

from collections.abc import Iterator

import numpy as np

from ..._common.aliases import Array
from ..._common.linalg import TINY
from ..._terms import ExposureTerm, Modifier, SplineFunctions, Version
from ..fitted import Check
from ..uncertainty import TRIVIAL_CHANGE
from .advice_text import columns_code, p_equals
from .checked_fit import CheckedFit, stored_percentiles

NAME = "modifier form"

# The knots of a natural spline with two bends, at Harrell's (2015) usual places.
_KNOT_PERCENTILES = np.array([5, 35, 65, 95])


def run(checked: CheckedFit, level: float) -> Iterator[Check]:
    """Yield a check for each modifier that is a line, or that cannot move its term's lags."""
    pairs = [
        (term, modifier)
        for term in checked.fit.exposure_terms
        for modifier in term.modifiers
        if modifier.is_linear or not term.form.is_linear()
    ]
    for term, modifier in pairs:
        yield _check(checked, term, modifier, level / len(pairs))


def _bends(modifier: Modifier, values: Array) -> Array:
    """Return a natural spline of the modifier, without the constant and the line."""
    knots = np.unique(stored_percentiles(modifier.quantiles, _KNOT_PERCENTILES))
    if len(knots) < len(_KNOT_PERCENTILES):  # many values are tied, as days without rain are
        knots = np.linspace(modifier.quantiles[0], modifier.quantiles[-1], len(_KNOT_PERCENTILES))
    spline = SplineFunctions(knots, 3, natural=True, intercept=False).matrix(values)
    line = np.column_stack([np.ones(len(values)), modifier.slope.design(values)])
    left = spline - line @ np.linalg.lstsq(line, spline, rcond=None)[0]
    shapes, sizes, _ = np.linalg.svd(left, full_matrices=False)
    return shapes[:, sizes > 1e-6 * np.linalg.norm(spline)]  # two values have no bend


def _window_summaries(checked: CheckedFit, term: ExposureTerm) -> tuple[list[Array], list[Array]]:
    """Return the mean of each exposure's window, and its tilt if it has several lags."""
    (first, last), means, tilts = term.form.span, [], []
    for exposure in term.exposures:
        if not exposure.integrated:
            lags = exposure.window(checked.rows).lags(first, last) - exposure.mean
            means.append(lags.mean(axis=1))
            if last > first:
                tilts.append(lags @ np.linspace(-1, 1, last + 1 - first))
    return means, tilts


def _check(checked: CheckedFit, term: ExposureTerm, modifier: Modifier, level: float) -> Check:
    rows, weight = checked.rows, checked.weight

    def effect_at(value: float) -> Array:
        version = Version(rows=rows, values={modifier.name: value})
        effect = term.under(version, checked.fit.coef, derivatives=False).value
        return effect - np.average(effect, weights=weight)

    # 1. The columns. A bend in the modifier's own effect is no fault of this term, and is given.
    values, effect = modifier.variable.read(rows), effect_at(modifier.mean)
    change = effect_at(modifier.mean + modifier.slope.scale) - effect
    means, tilts = _window_summaries(checked, term)
    bends = list(_bends(modifier, values).T) if modifier.is_linear else []
    products = [bend * each for bend in bends for each in (effect, change, *means, *tilts)]
    if not term.form.is_linear():
        products += [modifier.slope.design(values)[:, 0] * tilt for tilt in tilts]
    if not products:
        return Check(NAME, passed=True)
    extension = checked.extend(np.column_stack([*bends, *products]), n_given=len(bends))
    pvalue = checked.jackknife_pvalue(extension) if len(extension.score) else np.nan

    # 2. The size of what they add, less what noise alone would, beside that of the whole term.
    share = np.nan
    if pvalue < level:
        whole = term.effect(rows, checked.fit.coef, derivatives=False).value
        squares = weight @ (whole - np.average(whole, weights=weight)) ** 2
        share = float(np.sqrt((extension.statistic - len(extension.score)) / (squares + TINY)))
    return Check(
        NAME,
        passed=not share > TRIVIAL_CHANGE,
        exposure=term.exposure.name if len(term.exposures) == 1 else None,
        pvalue=pvalue,
        statistics={"change": share},
        words={"term": term.name, "modifier": modifier.name, "remedy": _remedy(term, modifier)},
    )


def _remedy(term: ExposureTerm, modifier: Modifier) -> str:
    column = columns_code(modifier.variable.columns)
    curved = f"Smooth({column})"
    if modifier.exposure is not None:
        curved = f"MovingAverage({column}, {modifier.span}, basis=NaturalSpline(df=3))"
    if term.form.is_linear():
        return f"Use modifier={curved}, along which the effect can bend and its lags can move"
    moving = "use DistributedLag or CrossBasis, since this term has one set of lag weights"
    if modifier.is_linear:
        return f"Use modifier={curved}. For lags that move, also {moving}"
    return f"For lags that move, {moving}"


def advice(check: Check) -> str:
    words = check.words
    return (
        f"The effect of {words['term']!r} changes along {words['modifier']!r} in a way that its "
        f"term does not allow ({p_equals(check.pvalue)}), so ratios at given values of it may be "
        f"wrong even in sign. {words['remedy']}."
    )
