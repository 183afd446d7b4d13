"""The common form of an `Ace`, which must be linearized about some lag weights and some curve."""

import numpy as np

from ..._common.aliases import Array
from ..._terms import Ace, LagTerm, lag_parts
from ..first_stage import CommonForm, CommonIndex, CommonSurface, basis_slopes
from ..meta_regression import Distribution
from .choice import CommonForms, FormChooser
from .index_start import rejects_shape, weights_and_curve

# The most ways in which the lag weights may change. The rest have under 1% of the prior's variance.
_MOST_TURNS = 10
# Lag weights have settled if the new weighted mean of the lags shares all but this much of its
# variance with the old one. Without it, a large study would go on for changes that do not matter.
_SETTLED = 0.01
# A line and the first ramp on each side nearly repeat each other. When a curve is written in them,
# combinations under this share of the largest are left out, or they would take huge coefficients.
_NEARLY_REPEATED = 1e-4


def adaptive_forms(
    chooser: FormChooser,
    requests: list[LagTerm],
    plain: CommonForms,
    pooled: Distribution | None,
) -> CommonForms:
    """Return the forms to pool. An `Ace` starts from the ``pooled`` mean of the ``plain`` forms."""
    forms: list[CommonForm] = []
    for k, (request, start) in enumerate(zip(requests, plain.forms, strict=True)):
        if isinstance(request, Ace):
            assert isinstance(start, CommonSurface) and pooled is not None
            own = pooled.mapped(plain.layout.typical(plain.forms, k))
            weights, shape = weights_and_curve(start, own)
            forms.append(_index(chooser, start, weights, shape, own.mapped(start.to_curve())))
        else:
            forms.append(chooser.adaptive_form(request))
    return chooser.with_site_bases(requests, forms)


def relinearized_forms(
    chooser: FormChooser, common: CommonForms, pooled: Distribution
) -> CommonForms | None:
    """Return forms linearized at the pooled effect, or None if they are close enough to it."""
    forms, any_moved = list(common.forms), False
    for k, form in enumerate(common.forms):
        own = pooled.mapped(common.layout.typical(common.forms, k))
        if isinstance(form, CommonIndex) and _weights_have_moved(form, own, chooser.histories):
            weights, curve = form.to_weights() @ own.estimate, own.mapped(form.to_curve())
            forms[k] = _index(chooser, form, weights / weights.sum(), curve.estimate, curve)
            any_moved = True
    return chooser.with_site_bases(common.requests, forms) if any_moved else None


def _weights_have_moved(form: CommonIndex, pooled: Distribution, histories: Array) -> bool:
    """Say whether the pooled change in the lag weights is both significant and large."""
    if not form.has_free_weights:
        return False
    change = pooled.mapped(np.eye(form.size)[form.basis.n_columns :])
    wald = float(change.estimate @ np.linalg.solve(change.model_covariance, change.estimate))
    old_and_new = np.column_stack([form.lag_weights, form.to_weights() @ pooled.estimate])
    correlation = np.corrcoef((form.lags_of(histories) @ old_and_new).T)[0, 1]
    return rejects_shape(wald, len(change.estimate)) and 1 - correlation**2 > _SETTLED


def _index(
    chooser: FormChooser,
    earlier: CommonForm,
    weights: Array,
    shape: Array,
    curve: Distribution,
) -> CommonIndex:
    """Return the form about these weights, and about the curve ``shape`` of an ``earlier`` form.

    ``curve`` is the pooled curve in its basis, which tells how strong the effect may be.
    """
    basis, features, nothing = earlier.basis, earlier.lags_of(chooser.histories), np.zeros(0)
    index = features @ weights

    # 1. The coefficients of the turns are s d, where d has the prior N(0, I). So scale the turns by
    #    the root mean square of s, the curve's slope for one standard deviation of the index.
    slopes = basis_slopes(basis, index)
    second_moment = np.outer(curve.estimate, curve.estimate) + curve.model_covariance
    strength = index.std() * np.sqrt(np.mean(np.sum(slopes @ second_moment * slopes, axis=1)))
    turns = strength * _turns(weights)

    # 2. New weights bring new knots. Write the curve in those.
    ramps = chooser.ramps(index)
    guess = np.linalg.lstsq(basis_slopes(ramps, index), slopes @ shape, rcond=_NEARLY_REPEATED)[0]
    form = CommonIndex(earlier.first, earlier.last, ramps, True, weights, turns, nothing, nothing)
    return form.linearized_at(guess, features)


def _turns(weights: Array) -> Array:
    """Return changes in the lag weights that sum to zero, as columns with the prior N(0, I).

    They are those of an adaptive surface's prior along lag, less the multiple of the weights that
    keeps their sum.
    """
    n_lags = len(weights)
    functions = np.hstack(list(lag_parts(n_lags).values()))
    changes = functions - np.outer(weights, functions.sum(axis=0))
    vectors, singular, _ = np.linalg.svd(changes, full_matrices=False)
    vectors *= np.where(vectors[0] < 0, -1, 1)  # LAPACK's signs are arbitrary
    return (vectors * singular)[:, : min(n_lags - 1, _MOST_TURNS)]
