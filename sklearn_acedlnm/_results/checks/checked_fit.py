"""A fit with its rows, and the score tests and one-step estimates that every check is made of.

Most checks ask what would happen if the model had some more columns Z. They answer from the
working linear model at the mode (`WorkingModel`), and so need no refit. In its notation,

    u   holds the rows' scores, the derivatives of the log-likelihood in the linear predictor,
    W   holds their weights, minus the second derivatives,
    A   is the Jacobian of the linear predictor in the coefficients, and
    H   is A'WA plus the penalties.

Then (Rao 1948):

1. Regress Z on the model. The coefficients are B = H^-1 A'WZ, and the information that is left for
   Z is I = Z'WZ - Z'WA B.
2. The score statistic is u'Z I^-1 Z'u. It is chi-squared if the model is right.
3. One Newton step gives Z the coefficients g = I^-1 Z'u, and moves the model's own by -B g.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..._common.aliases import Array
from ..._common.linalg import TINY, inverse_root
from ..._design import Design
from ..._solver import Solution
from ..._solver.covariance import BANDWIDTH, score_covariance, score_terms, shared_weight
from ..._terms import Linearization, total
from ..fitted import Effect, Results, relative
from .row_times import RowTimes

# The most levels of ``by`` that a check looks at, so that its cost does not grow with them.
SAMPLED_LEVELS = 6
# The exposures whose effects are watched: both tails, where effects are largest and least sure.
WATCHED_PERCENTILES = np.array([0.5, 1, 10, 90, 99, 99.5])
# A shift in an effect of less than this many standard errors would change no conclusion.
NEGLIGIBLE_SHIFT = 0.5
# A direction with less than this share of its information left is already in the model.
ABSORBED_SHARE = 1e-6
# An eigenvalue of a correlation matrix below this is put down to rounding.
ROUNDING_EIGENVALUE = 1e-10

# Serial correlation is plain once the sandwich's variance is this many times the model's.
_PLAIN_CORRELATION = 1.5
# The sandwich is then also tried with this bandwidth, which sees a longer memory.
_LONG_BANDWIDTH = 3 * BANDWIDTH
# The correction for the fit's degrees of freedom leaves at least this share of the rows, and so at
# most doubles a variance.
_LEAST_RESIDUAL_SHARE = 0.5
# The most cells of a temporary matrix that has a row for each row: 16 MB.
_BATCH_CELLS = 2_000_000


class KeyContrasts(NamedTuple):
    """The effects of one exposure that the checks watch, averaged over levels of ``by``.

    Attributes
    ----------
    values : ndarray of shape (n_values,)
        Low and high exposures.
    reference : float
        The median exposure.
    lags : ndarray of shape (n_values + 1, n_lags)
        The exposure history for each value, and last that of the reference.
    effect : Linearization of n_values
        Each value against the reference, on the link scale.
    """

    values: Array
    reference: float
    lags: Array
    effect: Linearization


class Projection(NamedTuple):
    """Columns Z that the model lacks, regressed on it: step 1 above.

    Attributes
    ----------
    response : ndarray of shape (n_coefficients, n_columns)
        B: how far each coefficient gives way to each column.
    information : ndarray of shape (n_columns, n_columns)
        I: what the model leaves of Z'WZ.
    """

    response: Array
    information: Array


@dataclass
class Extension:
    """Columns Z that the model lacks, tested and estimated from the fit without them.

    Attributes
    ----------
    checked : CheckedFit
        The fit without them.
    columns : ndarray of shape (n_rows, n_columns)
        Z, centred.
    response : ndarray of shape (n_coefficients, n_columns)
        B, as in `Projection`.
    rotation : ndarray of shape (n_columns, rank)
        R with R'IR the identity. It leaves out the directions that the model already has.
    score : ndarray of shape (rank,)
        R'Z'u: independent standard normals if the model is right. As their information is the
        identity, they are also the one-step coefficients of ZR.
    """

    checked: "CheckedFit"
    columns: Array
    response: Array
    rotation: Array
    score: Array

    @cached_property
    def residualized(self) -> Array:
        """W (Z - AB), of shape (n_rows, n_columns). Only a sandwich needs it."""
        return self.checked.residualize(self.columns, self.response)

    @property
    def statistic(self) -> float:
        """The score statistic, on ``len(score)`` degrees of freedom."""
        return float(self.score @ self.score)

    @property
    def coef(self) -> Array:
        """g: the one-step coefficients of ``columns``."""
        return self.rotation @ self.score

    def shift(self, effect: Linearization) -> Array:
        """Return how the model's own part of an effect would move to make way for the columns."""
        return -effect.jacobian @ (self.response[effect.index] @ self.coef)


def chi_square_pvalue(statistic: float, df: float) -> float:
    """Return the upper tail of the chi-squared distribution, or NaN if there is nothing to test."""
    return float(special.chdtrc(df, max(statistic, 0.0))) if df > 0 else np.nan


def _scaled_pvalue(statistic: float, meat: Array) -> float:
    """Return the p-value of a sum of squared scores, whose covariance M is too noisy to invert.

    M only sets the statistic's mean, tr M, and its variance, 2 tr M², which a scaled chi-squared
    distribution matches (Rao and Scott 1981).
    """
    scale = np.vdot(meat, meat) / meat.trace()
    return chi_square_pvalue(statistic / scale, meat.trace() / scale)


def relative_change(effect: Array, shift: Array) -> float:
    """Return the largest shift, as a share of the largest effect before or after it."""
    size = np.abs(np.concatenate([effect, effect + shift])).max(initial=0.0)
    return float(np.abs(shift).max() / size) if size > 0 else 0.0


def stored_percentiles(quantiles: Array, percentiles: Array) -> Array:
    """Pick percentiles from an exposure's stored ``quantiles``, which lie half a percent apart."""
    return quantiles[(2 * percentiles).astype(int)]


class CheckedFit:
    """A fit with its rows. Each part is worked out when a check first asks for it.

    Attributes
    ----------
    score, weight : ndarray of shape (n_rows,)
        u and the diagonal of W.
    robust : bool
        Whether the model's intervals use a sandwich.
    positions : ndarray of shape (n_rows,) or None
        Where the rows lie in the user's table, if they are a sample of it.
    """

    def __init__(
        self,
        design: Design,
        solution: Solution,
        results: Results,
        robust: bool,
        positions: Array | None = None,
    ) -> None:
        self.design = design
        self.solution = solution
        self.results = results
        self.robust = robust
        self.positions = positions
        self.fit = results.fit
        self.rows = design.rows
        self.working = solution.working
        self.score = self.working.score
        self.weight = self.working.weight
        self._samples: dict[int, Array] = {}
        self._contrasts: dict[tuple[str, bool, int | None], KeyContrasts] = {}

    # The rows.

    @cached_property
    def row_times(self) -> RowTimes:
        return RowTimes.of(self.design, self.fit)

    @cached_property
    def order(self) -> Array:
        """The positions of the rows, sorted by series and time."""
        return np.argsort(self.row_times.keys, kind="stable")

    @cached_property
    def shared(self) -> float:
        """How far the sandwich allows for shocks that the series share, from zero to one."""
        return shared_weight(self.working, list(self.design.blocks.values()), self.row_times.keys)

    @cached_property
    def dispersion(self) -> float:
        """The variance of the scores over what the family says it is, and at least one."""
        return max(float(self.score @ self.score / self.weight.sum()), 1.0)

    def sample(self, size: int) -> Array:
        """Return the positions of at most ``size`` rows, whatever their order in the table."""
        n_rows = len(self.rows)
        if n_rows <= size:
            return np.arange(n_rows)
        if size not in self._samples:
            drawn = np.random.default_rng(0).choice(n_rows, size, replace=False)
            chosen = np.zeros(n_rows, bool)
            chosen[self.order[drawn]] = True
            self._samples[size] = np.flatnonzero(chosen)
        return self._samples[size]

    def column_batches(self, n_columns: int) -> list[slice]:
        """Cut columns into runs whose temporary arrays stay small."""
        width = max(_BATCH_CELLS // len(self.rows), 1)
        return [slice(first, first + width) for first in range(0, n_columns, width)]

    # Score tests.

    def residualize(self, columns: Array, response: Array) -> Array:
        """Return W (Z - AB) for ``columns`` Z whose ``response`` B is known."""
        result = np.empty_like(columns)
        for batch in self.column_batches(columns.shape[1]):
            result[:, batch] = self.working.residualize(columns[:, batch], response[:, batch])
        return result

    def project(self, columns: Array | sparse.csc_array) -> Projection:
        """Regress columns on the model, with no pass over the rows for the fitted values."""
        working, likelihood = self.working, self.working.likelihood
        # The solver's H is on the scale of its likelihood, so W is put on that scale too.
        weight = working.inflation * self.weight
        weighted: Array | sparse.csc_array
        if isinstance(columns, np.ndarray):
            weighted = weight[:, None] * columns
        else:
            scaled = columns.copy()
            scaled.data *= weight[scaled.indices]
            weighted = scaled

        cross_parts, gram_parts = [], []
        for batch in self.column_batches(columns.shape[1]):
            part = weighted[:, batch]
            if isinstance(part, np.ndarray):
                dense = np.ascontiguousarray(part)
            else:
                dense = part.toarray(order="C")
            cross_parts.append(likelihood.transpose_times(working.point, dense))
            # A process or strata are profiled out of A and H, so their share comes off Z'WZ.
            gram = columns.T @ dense
            latent = likelihood.latent_fit(working.point, dense)
            if np.ndim(latent):
                gram = gram - weighted.T @ latent
            gram_parts.append(gram)
        cross = np.hstack(cross_parts)  # A'WZ
        response = working.system.solve(cross)
        information = (np.hstack(gram_parts) - cross.T @ response) / working.inflation
        return Projection(response, information)

    def extend(self, columns: Array, n_given: int = 0) -> Extension:
        """Return the model's extension by ``columns``, which are centred in place.

        The first ``n_given`` count as part of the model, and are not tested.
        """
        columns -= self.weight @ columns / self.weight.sum()
        response, information = self.project(columns)
        gross = self.weight @ columns**2  # each column's information before the model takes any

        # Z @ tested is the tested columns, less their regression on the given ones.
        tested = np.eye(len(gross))[:, n_given:]
        if n_given:
            given = slice(n_given)
            root = inverse_root(
                information[given, given], ABSORBED_SHARE, gross[given], relative=False
            )
            tested[given] = -root @ root.T @ information[given, n_given:]
        rotation = tested @ inverse_root(
            tested.T @ information @ tested, ABSORBED_SHARE, gross[n_given:], relative=False
        )
        return Extension(self, columns, response, rotation, self.score @ columns @ rotation)

    def sandwich(self, residualized: Array, bandwidth: int = BANDWIDTH) -> Array:
        """Return the covariance of the scores of columns, given as W (Z - AB).

        It allows for serial correlation over ``bandwidth`` steps (Newey and West 1987), and for
        shocks that the series share.
        """
        unweighted = residualized / np.maximum(self.weight, TINY)[:, None]
        terms = score_terms(self.working, unweighted)
        return score_covariance(self.row_times.keys, terms, self.shared, bandwidth)

    def pvalue(self, extension: Extension, exact_below: float) -> float:
        """Return the score test's p-value: the model's, or if larger, that from the sandwich.

        So neither serial correlation nor a few wild days pass for evidence. The sandwich is not
        computed where the model's p-value is above ``exact_below`` already.
        """
        # 1. The model's test, in which the scores' covariance is the identity.
        statistic = extension.statistic
        pvalue = chi_square_pvalue(statistic, len(extension.score))
        if not pvalue < exact_below:
            return pvalue

        # 2. The sandwich's estimate M of that covariance.
        influence = extension.residualized @ extension.rotation
        meat = self.sandwich(influence)
        correlated = meat.trace() > _PLAIN_CORRELATION * len(meat)
        if correlated and self._stays_correlated(influence, extension):
            # M is then too small for two reasons. Bartlett's weights cut a long memory short.
            meat = max(meat, self.sandwich(influence, _LONG_BANDWIDTH), key=np.trace)
            # And the fit has taken its degrees of freedom from rows that count as fewer.
            n_effective = len(self.rows) * len(meat) / meat.trace() * self.dispersion
            meat = meat / max(1 - self.fit.report.edf / n_effective, _LEAST_RESIDUAL_SHARE)
        return float(np.fmax(pvalue, _scaled_pvalue(statistic, meat)))

    def jackknife_pvalue(self, extension: Extension) -> float:
        """Return `pvalue` for a misfit that lies in few rows, where it would swell that sandwich.

        This one takes each row's residual from the extension as fitted without that row (HC3:
        MacKinnon and White 1985). A shared misfit is then gone, and a lone wild day is not.
        """
        influence = extension.residualized @ extension.rotation
        weight = np.maximum(self.weight, TINY)
        leverage = (influence**2).sum(axis=1) / weight
        residuals = (self.score - influence @ extension.score) / weight / (1 - leverage).clip(1e-6)
        meat = score_covariance(self.row_times.keys, influence * residuals[:, None], self.shared)
        of_model = chi_square_pvalue(extension.statistic, len(extension.score))
        return float(np.fmax(of_model, _scaled_pvalue(extension.statistic, meat)))

    def _stays_correlated(self, influence: Array, extension: Extension) -> bool:
        """Say whether serial correlation is plain even with the extension in the model."""
        if self.fit.process is not None:
            return False
        scores_left = self.score - influence @ extension.score
        residuals = scores_left / np.maximum(self.weight, TINY)
        meat = score_covariance(self.row_times.keys, influence * residuals[:, None], self.shared)
        return bool(meat.trace() > _PLAIN_CORRELATION * len(meat) * self.dispersion)

    # The effects by which a misfit is judged to matter.

    @property
    def exposures(self) -> list[str]:
        """The exposures whose values are known, and so have effects to report."""
        exposures = [each for term in self.fit.exposure_terms for each in term.exposures]
        return list(dict.fromkeys(each.name for each in exposures if not each.integrated))

    def contrasts(
        self, exposure: str, anywhere: bool = False, last: int | None = None
    ) -> KeyContrasts:
        """Return low and high exposures against the median, sustained or up to lag ``last``.

        They are kept to what can be sustained without an extrapolation; or if ``anywhere``, only
        to the 1st and 99th percentiles.
        """
        key = (exposure, anywhere, last)
        if key not in self._contrasts:
            self._contrasts[key] = self._new_contrasts(exposure, anywhere, last)
        return self._contrasts[key]

    def _new_contrasts(self, name: str, anywhere: bool, last: int | None) -> KeyContrasts:
        terms, coef = self.results.terms_of(name), self.fit.coef
        exposure = terms[0].exposure
        n_levels = max(term.n_levels for term in terms)
        levels = np.unique(np.linspace(0, n_levels - 1, SAMPLED_LEVELS).astype(int))
        effects = [Effect(terms, level, {}, coef) for level in levels.tolist()]

        quantiles = exposure.quantiles
        reference = float(quantiles[len(quantiles) // 2])
        values = stored_percentiles(quantiles, WATCHED_PERCENTILES)
        if values[1] == values[-2]:  # nearly always one value, as for a rare event
            values = quantiles[[0, 0, -1, -1]]  # doubled, to outlast the next line
        if np.isin(values, quantiles[[0, -1]]).all():  # a yes or no has nothing in between
            anywhere = True
        values = values[1:-1] if anywhere else np.clip(values, *effects[0].sustained_range())
        values = np.unique(values[values != reference])

        points = np.append(values, reference)
        if last is None:
            window = exposure.histories(points)
        else:
            excess = np.outer(points - reference, np.ones(last + 1))
            window = exposure.histories(np.full(len(points), reference), excess)
        mean = total([each.of(window)(each.point) for each in effects]) * (1 / len(effects))
        return KeyContrasts(values, reference, window.values, relative(mean, reference).merged())

    def standard_errors(self, effect: Linearization) -> Array:
        """Return the model's standard errors of an effect, by the delta method."""
        covariance = self.solution.covariance.of(effect.index)
        variances = ((effect.jacobian @ covariance) * effect.jacobian).sum(axis=1)
        return np.sqrt(np.maximum(variances, 0.0))

    def change(self, extension: Extension, share: float = 1.0) -> float:
        """Return the most that a ``share`` of an extension changes any exposure's effect.

        It is a `relative_change`, in which a negligible shift counts as none.
        """
        changes = [0.0]
        for name in self.exposures:
            effect = self.contrasts(name).effect
            shift = share * extension.shift(effect)
            shift[np.abs(shift) < NEGLIGIBLE_SHIFT * self.standard_errors(effect)] = 0.0
            changes.append(relative_change(effect.value, shift))
        return max(changes)
