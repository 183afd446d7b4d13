"""Whether one set of lag weights fits an exposure, judged against a small cross-basis.

An `Ace` fails in two ways. The cross-basis may explain what it leaves, as when heat acts within
days and cold over weeks: a score test finds that. Or its w may take both signs and, with a steep
f, single out a few episodes. That fits well, so no test of fit objects, but a sustained exposure
then cancels in w or lies far along f, and its effect can vanish or change sign. So the effect is
also compared with that of the cross-basis in the Ace's place.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..._common.aliases import Array
from ..._common.linalg import inverse_root
from ..._terms import ExposureTerm
from ..fitted import Check
from ..uncertainty import TRIVIAL_CHANGE
from .advice_text import columns_code, p_equals
from .checked_fit import (
    ROUNDING_EIGENVALUE,
    SAMPLED_LEVELS,
    CheckedFit,
    Extension,
    KeyContrasts,
    relative_change,
    stored_percentiles,
)

NAME = "lag form"
KNOT_PERCENTILES = np.array([25, 85])  # risk tends to be least in the upper part of the range
BEND_PERCENTILES = (0, 10, 35, 65, 90)
CANCELLING_SUM = 0.5  # w cancels if its sum is below this share of the sum of its sizes
LOST = 0.25  # an effect is lost if the Ace has less than this share of it
FAST_LAGS = 3
NO_EVIDENCE = 0.25  # a p-value above this adds little, even to those of other sites
_BATCH_ROWS = 8192  # rows whose exposure histories are held at once


class LinearSplineSurface:
    """Linear splines in the exposure, and in the lag with knots even on a log scale.

    Each level of ``by`` has its own penalties, so a shape that the levels have in common is
    shrunk in them all. That is no fault of the form, and the first ``n_given`` columns take it up:
    a common f, and unless the levels share their w, a common change in w.
    """

    def __init__(self, checked: CheckedFit, term: ExposureTerm) -> None:
        seen, (self.first, self.last) = term.exposure.quantiles, term.form.span
        knots = np.unique(np.append(seen[0], stored_percentiles(seen, KNOT_PERCENTILES)))
        self.knots = knots[knots < seen[-1]]
        lags, length = np.arange(self.first, self.last + 1), self.last - self.first
        n_nodes = min(len(lags), 4 if length <= 30 else 5)
        nodes = np.expm1(np.linspace(0, np.log1p(length), n_nodes))
        nodes = self.first + np.maximum(nodes, np.arange(n_nodes))
        self.by_lag = np.column_stack([np.interp(lags, nodes, row) for row in np.eye(n_nodes)])
        self.weights, self.bends, self.n_given = np.zeros(len(lags)), np.zeros(0), 0
        if term.n_levels > 1:
            for level in range(min(term.n_levels, SAMPLED_LEVELS)):
                own = term.own(checked.fit.coef, level)
                self.weights += term.form.weights(lags + 0.5, own, own).value
            window = term.exposure.window(checked.rows[checked.sample(_BATCH_ROWS)])
            self.bends = np.percentile(
                window.lags(*term.form.span) @ self.weights, BEND_PERCENTILES
            )
            self.n_given = len(self.bends) + (0 if term.form.shared else n_nodes)

    @property
    def size(self) -> int:
        return len(self.bends) + len(self.knots) * self.by_lag.shape[1]

    def design(self, lags: Array) -> Array:
        curve = np.maximum((lags @ self.weights)[:, None] - self.bends, 0.0)
        hinges = [np.maximum(lags, knot) - knot for knot in self.knots[1:]]
        return np.hstack([curve, *(each @ self.by_lag for each in [lags - self.knots[0], *hinges])])

    def contrasts(self, contrasts: KeyContrasts) -> Array:
        rows = self.design(contrasts.lags[:, self.first : self.last + 1])
        return rows[:-1] - rows[-1]


def run(checked: CheckedFit, level: float) -> Iterator[Check]:
    """Yield a check for each exposure whose only term is an `Ace` with more than one lag."""
    terms = [term for term in checked.fit.sole_aces if term.form.last > term.form.first]
    for term in terms:
        yield _check(checked, term, level / len(terms))


def _check(checked: CheckedFit, term: ExposureTerm, level: float) -> Check:
    basis, rows, name = LinearSplineSurface(checked, term), checked.rows, term.exposure.name
    columns = np.empty((len(rows), basis.size))
    for first in range(0, len(rows), _BATCH_ROWS):
        run = np.arange(first, min(first + _BATCH_ROWS, len(rows)))
        columns[run] = basis.design(term.exposure.window(rows[run]).lags(*term.form.span))
    extension = checked.extend(columns, basis.n_given)
    found = dict.fromkeys(("change", "value", "reference", "ace", "cross_basis"), np.nan)
    found |= {"misfit": checked.pvalue(extension, NO_EVIDENCE), "disagreement": np.nan}
    if _can_mislead(checked, term):
        found |= _disagreement(checked, term, basis, extension)
    # Bonferroni, with a third of the level for the comparison where that is made.
    pvalue = found["misfit"]
    if not np.isnan(found["disagreement"]):
        pvalue = float(np.fmin(1.5 * pvalue, min(3 * found["disagreement"], 1.0)))
    if found["misfit"] < level:
        changes = []
        for last in (None, _fast(*term.form.span)):  # overall, and in the first days
            contrasts = checked.contrasts(name, last=last)
            shift = extension.shift(contrasts.effect) + basis.contrasts(contrasts) @ extension.coef
            changes.append(relative_change(contrasts.effect.value, shift))
        found["change"] = max(changes)
    failed = pvalue < level and (
        found["change"] > TRIVIAL_CHANGE or 3 * found["disagreement"] < level
    )
    words = {
        "column": repr(term.exposure.names or name),
        "max_lag": str(basis.last),
        "min_lag": str(basis.first),
        "first_lag": str(term.exposure.first_lag),
        "measure": checked.fit.family.effect_name,
        "by": "" if term.by is None else f", by={columns_code(term.by.columns)}",
    }
    return Check(
        NAME, passed=not failed, exposure=name, pvalue=pvalue, statistics=found, words=words
    )


def _fast(first: int, last: int) -> int:
    return first + min(FAST_LAGS, (last - first) // 2)


def _can_mislead(checked: CheckedFit, term: ExposureTerm) -> bool:
    """Say whether the exposure is yes or no, or its w cancels.

    Elsewhere a curved f differs from any cross-basis for good reason.
    """
    if term.n_levels > 1 or term.modifiers:
        return False
    own = term.own(checked.fit.coef, 0)
    weights = term.form.splines(own)[0]
    yes_or_no = np.isin(term.exposure.quantiles, term.exposure.quantiles[[0, -1]]).mean() > 0.99
    return bool(yes_or_no or abs(weights.sum()) < CANCELLING_SUM * np.abs(weights).sum())


def _disagreement(
    checked: CheckedFit, term: ExposureTerm, basis: LinearSplineSurface, extension: Extension
) -> dict[str, float]:
    """Test the effects that the Ace loses or reverses, against the cross-basis in its place.

    That model is the extended one, given that f is zero and w is where it was.
    """
    index, contrasts = (
        term.index(term.main_labels(0)),
        checked.contrasts(term.exposure.name, anywhere=True),
    )
    covariance, removed = checked.solution.covariance.of(index), checked.fit.coef[index]
    removed[: term.form.lag_basis.shape[1]] = 0.0
    root = inverse_root(covariance, ROUNDING_EIGENVALUE, covariance.diagonal(), relative=False)
    columns, residualized = extension.columns, extension.residualized
    response = root.T @ extension.response[index]
    information = columns.T @ residualized + response.T @ response
    rotation = inverse_root(
        information, ROUNDING_EIGENVALUE, information.diagonal(), relative=False
    )
    by_score = rotation @ rotation.T @ basis.contrasts(contrasts).T
    estimates = (checked.score @ columns + removed @ root @ response) @ by_score

    given_back = checked.working.sensitivity(index, root @ response @ by_score)
    influence = residualized @ by_score + checked.weight[:, None] * given_back
    variances = [
        (by_score * (information @ by_score)).sum(axis=0),
        checked.sandwich(influence).diagonal(),
        checked.standard_errors(contrasts.effect) ** 2,
    ]
    ace = contrasts.effect.value
    z = np.abs(estimates - ace) / np.sqrt(np.max(variances, axis=0))
    z = np.where(ace * estimates < LOST * estimates**2, z, 0.0)
    worst, effect = int(z.argmax()), checked.fit.family.effect
    return {
        "disagreement": float(min(2 * len(z) * special.ndtr(-z[worst]), 1.0)),
        "value": float(contrasts.values[worst]),
        "reference": contrasts.reference,
        "ace": float(effect(ace[worst])),
        "cross_basis": float(effect(estimates[worst])),
    }


def finding(check: Check) -> str:
    """Return the evidence, as a clause."""
    found = check.statistics
    if 2 * found["disagreement"] < found["misfit"] or (
        not check.passed and not found["change"] > TRIVIAL_CHANGE
    ):
        return (
            f"at {found['value']:.4g} against {found['reference']:.4g}, the "
            f"{check.words['measure']} is {found['ace']:.3g} by Ace and about "
            f"{found['cross_basis']:.3g} by a cross-basis, {p_equals(check.pvalue)}"
        )
    clause = f"score test against a cross-basis, {p_equals(check.pvalue)}"
    if np.isnan(found["change"]):
        return clause
    return f"{clause}; the cross-basis would change an effect by about {found['change']:.0%}"


def advice(check: Check) -> str:
    column, last, by = (check.words[key] for key in ("column", "max_lag", "by"))
    starts = {key: int(check.words.get(key, 0)) for key in ("min_lag", "first_lag")}
    fast = _fast(starts["min_lag"], int(last))
    by = "".join(f", {key}={lag}" for key, lag in starts.items() if lag) + by
    return (
        f"One set of lag weights does not fit {check.exposure!r} ({finding(check)}), so its "
        f"effects may be wrong even in sign. Use CrossBasis({column}, max_lag={last}{by}), or a "
        f"fast plus a slow Ace: [Ace({column}, max_lag={fast}{by}), "
        f"Ace({column}, max_lag={last}{by})]. Give it in terms=, or as the exposure of LagModel."
    )
