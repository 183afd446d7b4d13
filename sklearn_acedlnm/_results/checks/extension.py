"""Estimating a `Departure`, at the end of a fit while its rows are still at hand."""

from dataclasses import replace

import numpy as np

from ..._design import Design
from ..._solver import Solution
from ..._terms import (
    CrossBasis,
    CrossBasisForm,
    ExposureTerm,
    NaturalSpline,
    Polynomial,
    Sample,
    Unconstrained,
    log_knots,
)
from ..fitted import Fit, Results
from ..uncertainty import Departure
from .checked_fit import CheckedFit

N_LAG_FUNCTIONS = 3


def with_departure(design: Design, solution: Solution, results: Results) -> Fit:
    """Return the fit, with intervals that allow for a departure from each plain `Ace`."""
    fit, checked = results.fit, CheckedFit(design, solution, results, results.sampling.robust)
    terms = [term for term in fit.sole_aces if term.by is None and term.modifier is None]
    if not terms:
        return fit
    forms = {term.exposure.name: _smallest_cross_basis(design, term) for term in terms}
    parts = [
        form.design(form.features(term.exposure.window(design.rows)))
        for term, form in zip(terms, forms.values(), strict=True)
    ]
    extension = checked.extend(np.hstack(parts))
    rotation, ends = extension.rotation, np.cumsum([part.shape[1] for part in parts])
    if not rotation.size:
        return fit
    departure = Departure(
        forms,
        dict(zip(forms, np.split(rotation, ends[:-1]), strict=True)),
        extension.response @ rotation,
        extension.score,
        checked.sandwich(extension.residualized @ rotation),
    )
    return replace(fit, posterior=replace(fit.posterior, departure=departure))


def _smallest_cross_basis(design: Design, term: ExposureTerm) -> CrossBasisForm:
    """Return natural splines with one knot each: a curve may bend, and act fast or slowly."""
    exposure, last = term.exposure, term.form.last
    seen = exposure.observed(design.rows)
    can_bend = ((seen.min() < seen) & (seen < seen.max())).any()
    basis = NaturalSpline(knots=[seen.mean()]) if can_bend else Polynomial(1)
    short = last < N_LAG_FUNCTIONS
    lag_basis = Unconstrained() if short else NaturalSpline(knots=log_knots(last, 1))
    request = CrossBasis(exposure.name, last, basis=basis, lag_basis=lag_basis)
    return request._product_form(exposure, Sample(design.rows, design.outcome.weight, term.name))
