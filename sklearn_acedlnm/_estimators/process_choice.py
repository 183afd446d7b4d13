"""Whether the groups each have a latent process of their own, or share one.

Age bands of one city have the same epidemics. A process for each band sees those through that
band's noise alone, and leaves much of them in the exposure's effect: in twelve bands the estimate
is a third further from the truth than in their total. One process for all bands is as good as the
total. Independent sites need one each, so ``adjust="auto"`` lets the marginal likelihood choose.
"""

from dataclasses import replace

from numpy.typing import ArrayLike
from sklearn.base import clone

from .._terms import Autoregressive, Term
from .._typing import RowValues, TableLike
from .regressor import Regressor

# The second fit is spared unless the sandwich gives shared shocks this weight, which is z = 2.
_LEAST_SHARED_WEIGHT = 0.75
# The lead in LAML that a shared process needs: odds of twenty to one. Where both processes fade
# out, chance would otherwise choose.
_LEAST_LEAD = 3.0
# A shared process links all groups, so their coefficients meet in one dense matrix, whose cost
# grows with the cube of its size. Beyond this many, the sandwich alone allows for shared shocks.
_MOST_COEFFICIENTS = 1000


def with_shared_process(
    fitted: Regressor,
    added: list[Term],
    X: TableLike,
    y: ArrayLike,
    sample_weight: RowValues | None,
) -> list[Term] | None:
    """Return the ``added`` terms with one process for all groups, if that fits clearly better."""
    own = [term for term in added if isinstance(term, Autoregressive) and term.group is not None]
    fit = fitted._fit
    if not own or len(fit.coef) > _MOST_COEFFICIENTS:
        return None
    sandwich = fit.posterior.sandwich
    if sandwich is not None and sandwich.shared_weight < _LEAST_SHARED_WEIGHT:
        return None

    def shared(terms: list[Term]) -> list[Term]:
        return [replace(own[0], group=None) if term in own else term for term in terms]

    rival = clone(fitted).set_params(terms=shared(fitted.terms_), covariance="model")
    try:
        rival._fit_form(X, y, sample_weight, repeat=True, checks=False, added=shared(added))
    except ValueError:  # too large for the memory, or the groups' times lie on no common grid
        return None
    return shared(added) if rival.laml_ > fitted.laml_ + _LEAST_LEAD else None
