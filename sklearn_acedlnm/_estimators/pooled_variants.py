"""The other studies that a sensitivity analysis of pooled sites tries."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

from sklearn.base import BaseEstimator, clone

from .._common.aliases import Label
from .._pooling.first_stage import lag_terms, results_of
from .._pooling.results import TwoStageResults
from .._terms import LagTerm, Term
from .._transformers.pipelines import regressor_of
from .ratio_question import AS_FITTED, Variants, variant_models
from .sensitivity_models import sensitivity_models


def given_variants(model: BaseEstimator, variants: Variants) -> dict[Hashable, BaseEstimator]:
    """Return an unfitted study for each variant. A setting that it lacks is its estimator's."""
    own = model.get_params(deep=False)

    def in_full(settings: object) -> object:
        if not isinstance(settings, Mapping):  # `variant_models` refuses it
            return settings
        return {
            name if name.partition("__")[0] in own else f"estimator__{name}": value
            for name, value in settings.items()
        }

    if isinstance(variants, Mapping):
        variants = {label: in_full(settings) for label, settings in variants.items()}  # type: ignore[misc]
    return variant_models(model, variants)


def usual_variants(
    answers: TwoStageResults, exposure: str
) -> dict[str, dict[Label, BaseEstimator]]:
    """Return each site's unfitted model, for each analysis of the usual menu that all sites have.

    The models differ, since so many degrees of freedom a year make more in a longer series.
    """
    by_site = {site: _site_variants(answers, site, exposure) for site in answers.estimators}
    first, *others = by_site.values()
    names = [name for name in first if name != AS_FITTED and all(name in own for own in others)]
    return {name: {site: own[name] for site, own in by_site.items()} for name in names}


def _site_variants(
    answers: TwoStageResults, site: Label, exposure: str
) -> dict[str, BaseEstimator]:
    # 1. Start from the terms that were pooled, whichever form the site chose for itself.
    estimator = answers.estimators[site]
    pooled: dict[Term, Term] = {}
    for each in answers.exposures.values():
        own = [pair.request for pair in lag_terms(estimator, each.exposure)]
        pooled.update(zip(own, each.common.requests, strict=True))
    fit = results_of(estimator).fit
    fit = replace(fit, requests=[pooled.get(request, request) for request in fit.requests])

    # 2. Vary those as for a single fit. A `LagModel` must keep its exposure, which comes first.
    regressor, models = regressor_of(estimator), {}
    main = results_of(estimator).exposure
    can_lengthen = regressor._last_step() is not regressor
    for variant in sensitivity_models(fit, fit.sources[exposure], can_lengthen):
        terms = [*variant.exposure_terms, *variant.others]
        first = [term for term in terms if isinstance(term, LagTerm) and str(term.column) == main]
        first = first or variant.exposure_terms
        models[variant.name] = model = clone(estimator)
        others = [term for term in terms if term not in first]
        regressor_of(model).set_params(**regressor._parameters_for(first, others))
    return models
