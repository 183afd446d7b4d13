"""What a fit records about itself, and the summary that is made from it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._frame.times import DAY
from .._state import record
from .._terms.adaptive import AdaptiveTerm
from .._terms.bases import LevelBasis, LinearBasis
from .._terms.fixed import LinearLagTerm
from .._typing import Array
from .intervals import limits, normal_limits
from .model import Model

RIVAL_LAML = 2.0  # a mode this near in LAML is not ruled out by the data
UNCERTAIN_WEIGHTS = 0.1  # the posterior variance of w, integrated over lags
FULL_BASIS = 0.85  # the share of a basis's degrees of freedom at which it begins to bind
AUTOCORRELATION = 0.1


@record("block_report")
@dataclass
class BlockReport:
    """One block's degrees of freedom. ``rival_gap`` is infinite unless another w was found."""

    label: str
    edf: float
    max_df: int
    can_grow: bool
    rival_gap: float


@record("report")
@dataclass
class Report:
    """Facts about the training rows, from which no outcome can be recovered."""

    blocks: list[BlockReport]
    left_out: dict[str, int]
    autocorrelation: float
    n_pairs: int
    notes: list[str]
    weighted: bool
    n_hessians: int


def term_table(report: Report) -> pd.DataFrame:
    return pd.DataFrame(
        {"edf": [b.edf for b in report.blocks], "max_df": [b.max_df for b in report.blocks]},
        index=[block.label for block in report.blocks],
    )


def coefficient_table(model: Model, draws: Array, errors: Array, level: float) -> pd.DataFrame:
    """Return the intercept, each slope per unit of its column, and each factor's levels."""
    coef = model.posterior.coef
    labels, rows = ["intercept"], [limits(model.centred_intercept(draws)[:, None], level)]
    for covariate in model.covariates:
        span, basis = slice(*covariate.span), covariate.basis
        if isinstance(basis, LinearBasis):
            labels.append(covariate.column + (" (per day)" if covariate.is_date else ""))
            unit = (DAY if covariate.is_date else 1.0) / basis.scale
            rows.append(unit * normal_limits(coef[span], errors[span], level))
        elif isinstance(basis, LevelBasis) and not basis.random and covariate.levels:
            first, *others = covariate.levels
            labels += [f"{covariate.column}: {other} vs {first}" for other in others]
            rows.append(normal_limits(coef[span], errors[span], level))
    table = pd.DataFrame(np.hstack(rows).T, labels, ["estimate", "lower", "upper"])
    return table.rename_axis(columns=f"{100 * level:g}% intervals")


def cautions(model: Model, report: Report, draws: Array) -> Iterator[str]:
    """Yield what a reader of this fit should be told."""
    yield from report.notes
    uninformative = set()
    for term in model.exposures:
        if isinstance(term, AdaptiveTerm | LinearLagTerm):
            for label, group in _weight_labels(term):
                if isinstance(term, AdaptiveTerm) and _uninformative(term, group, draws):
                    uninformative.add(label)
                    yield (
                        f"{label} is uninformative: the data say little about the lag weights, "
                        "as when there is no association. Do not interpret their shape; see "
                        "association_test."
                    )
                elif _heavy_at_end(term, group, draws):
                    yield (
                        f"{label} is still far from zero at max_lag, so the effect may last "
                        "longer or the trend may be too stiff. Try a larger max_lag."
                    )
        if isinstance(term, AdaptiveTerm):
            bulk = max(each[-2] - each[1] for each in term.ace_quantiles) / term.spacing
            outside = term.share_outside_knots()
            if outside > 0.05:
                yield (
                    f"{outside:.0%} of the cumulative exposure to {term.exposure.name} lies "
                    "outside ace_bounds, where f is a straight line. Widen or remove them."
                )
            if bulk < 1.5:
                yield (
                    f"The basis of f({term.exposure.name}) may be too small: 99% of the data lie "
                    f"within {bulk:.1f} knot intervals. Raise n_basis, or set ace_bounds."
                )
    for block in report.blocks:
        if block.rival_gap < RIVAL_LAML and block.label not in uninformative:
            yield (
                f"{block.label} has a rival mode: different lag weights fit almost as well "
                f"(LAML {block.rival_gap:.2f} lower). The intervals describe the best mode only."
            )
        if block.can_grow and block.edf > FULL_BASIS * block.max_df:
            yield (
                f"The basis of {block.label} may be too small: it uses {block.edf:.1f} of its "
                f"{block.max_df} degrees of freedom. Raise its n_basis."
            )
    if report.autocorrelation > max(AUTOCORRELATION, 3 / np.sqrt(max(report.n_pairs, 1))):
        yield (
            f"The residuals are autocorrelated ({report.autocorrelation:.2f} at lag 1), so the "
            "intervals may be too narrow. A more flexible trend often helps."
        )


def _weight_labels(term: AdaptiveTerm | LinearLagTerm) -> list[tuple[str, int]]:
    label = f"w({term.exposure.name})"
    if isinstance(term, AdaptiveTerm) and term.n_lag_blocks > 1:
        return [(f"{label}[{level}]", group) for group, level in enumerate(term.levels)]
    return [(label, 0)]


def _uninformative(term: AdaptiveTerm, group: int, draws: Array) -> bool:
    # By discrete lag, since daily data cannot tell how weight is spread within a day.
    weights = term.part(draws, group) if term.exposure.bare else term.lag_profile(draws, group)
    weights = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    return ((weights[1:] - weights[0]) ** 2).sum(axis=1).mean() > UNCERTAIN_WEIGHTS


def _heavy_at_end(term: AdaptiveTerm | LinearLagTerm, group: int, draws: Array) -> bool:
    columns = term.exposure.columns
    if term.exposure.bare or columns.max_lag == 0:
        return False
    profile = term.lag_profile(draws, group)
    _, lower, upper = limits(profile[:, -1:], 0.95)[:, 0]
    return lower * upper > 0 and abs(profile[0, -1]) > 0.25 * np.abs(profile[0]).max()
