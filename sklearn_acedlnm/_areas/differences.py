"""The test of whether areas differ, by more than their moderators explain.

Let g_b hold all areas' scores in spell b, at no departures. If the areas differ, the spells agree
on how, and so the score statistic for a variance between areas,

    T = sum over spells b != c of g_b' (C kron Psi) g_c,

is large. If they do not, each g_b is as likely to have the opposite sign, however the areas' shocks
are correlated within a spell and however few their events. So T is compared with its values under
random signs. That is done for differences that are smooth over the map and for ones that are not.

An area's own slow trend would make its spells agree too. So the scores compare rows within a year.
"""

from dataclasses import replace

import numpy as np

from .._common.aliases import Array
from .._pooling.meta_regression import Heterogeneity, by_moderator, cochran_test
from .correlation import MapCorrelation
from .scores import AreaScores
from .search import FieldProblem

_N_SIGNS = 9999  # so the least p-value is 0.0001 for each kind of difference
_TIED = 1e-9  # signs that are all alike give T itself, and must count however it was rounded


def compare_areas(scores: AreaScores, dispersion: Array, problem: FieldProblem) -> Heterogeneity:
    """Return Cochran's Q and I², with the p-value of the test above.

    Q has a degree of freedom for each area and direction, and so little power.
    """
    cochran = cochran_test(problem.estimates, problem.design)
    if np.einsum("iaa->i", scores.information).max() <= scores.floor:  # as with a row a year
        return replace(cochran, pvalue=np.nan)

    # 1. The intercepts move this share of the variance from the spells' squares to their products.
    between = problem.between(problem.start())
    share = np.sum(between * scores.between_spells) / np.sum(between * scores.information)
    scores = scores.discounted(dispersion)

    # 2. The scores at the fit in which areas differ only along their moderators. What one spell
    #    says of that fit is no difference between areas.
    stacked = by_moderator(problem.design, np.eye(problem.estimates.size))
    weighted = scores.information @ stacked
    inverse = np.linalg.pinv(np.tensordot(stacked, weighted, ((0, 1), (0, 1))), hermitian=True)

    def coef(by_spell: Array) -> Array:
        return inverse @ np.tensordot(stacked, by_spell, ((0, 1), (0, 1)))

    by_spell = scores.less(stacked @ coef(scores.by_spell).sum(axis=1))
    by_spell -= weighted @ coef(by_spell)

    # 3. Psi and C are those at which the search starts, which the data have no part in.
    correlated = [by_spell]
    if problem.pattern.has_pairs:
        correlated.append(MapCorrelation(problem.pattern, problem.usual_reach).times(by_spell))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_N_SIGNS, by_spell.shape[2]))

    pvalues = []
    for columns in correlated:
        products = np.tensordot(by_spell, between @ columns, ((0, 1), (0, 1)))
        bias = share / (1 - share) * products.trace()
        np.fill_diagonal(products, 0.0)
        flipped = (signs @ products * signs).sum(axis=1)
        observed = products.sum() - bias - _TIED * np.abs(products).sum()
        pvalues.append((1 + np.sum(flipped >= observed)) / (1 + _N_SIGNS))
    pvalue = min(len(pvalues) * min(pvalues), 1.0)  # Bonferroni's
    return replace(cochran, pvalue=float(pvalue))
