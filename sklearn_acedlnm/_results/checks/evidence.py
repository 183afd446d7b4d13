"""What the checks share: score tests and one-step estimates from the working model of a fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from ..._design import Design
from ..._solver import Solution
from ..._solver.covariance import BANDWIDTH, LEAST_WINDOWS, bartlett_gram, score_terms
from ..._terms import Linearization, total
from ..._typing import Array
from ..fitted import Effect, Results, relative
from .timing import Timing

SAMPLED_LEVELS = 6
PERCENTILES = np.array([0.5, 1, 10, 90, 99, 99.5])
_ABSORBED = 1e-6  # a direction with this share of its information left is already in the model
_CORRELATED = 1.5  # the sandwich over the model, at which serial correlation is plain
_CELLS = 2_000_000  # of a matrix with a row for each row, at a time


class Contrasts(NamedTuple):
    """One exposure's effect at ``values`` against ``reference``, averaged over levels of by.

    ``lags`` holds the history for each value, and then for the reference.
    """

    values: Array
    reference: float
    lags: Array
    effect: Linearization


class Projection(NamedTuple):
    """Columns Z that the model lacks, regressed on it.

    ``response`` is how far each coefficient gives way to each column: H^-1 A'W Z.
    ``information`` is what is left of Z'WZ.
    """

    response: Array
    information: Array


@dataclass
class Extension:
    """Columns that the model lacks, tested and estimated from the fit without them.

    The columns are combined by ``rotation`` so that their information, net of the model, is the
    identity. Then ``score`` is also the one-step estimate of their coefficients (Rao 1948).
    """

    evidence: "Evidence"
    columns: Array
    response: Array
    rotation: Array
    score: Array

    @cached_property
    def residualized(self) -> Array:
        """W times what the model leaves of the columns. Only a sandwich needs it."""
        return self.evidence.residualize(self.columns, self.response)

    @property
    def statistic(self) -> float:
        return float(self.score @ self.score)

    @property
    def coef(self) -> Array:
        """The one-step coefficients of ``columns``."""
        return self.rotation @ self.score

    def shift(self, effect: Linearization) -> Array:
        """Return how the model's own part of an effect would move to make way for the columns."""
        return -effect.jacobian @ (self.response[effect.index] @ self.coef)


def inverse_root(matrix: Array, gross: Array, floor: float = _ABSORBED) -> Array:
    """Return R with R' ``matrix`` R = I, without the directions that are tiny beside ``gross``."""
    scale = np.where(gross > 0, gross, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    kept = values > floor
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])


def chi_square_pvalue(statistic: float, df: float) -> float:
    return float(special.chdtrc(df, max(statistic, 0.0))) if df > 0 else np.nan


class Evidence:
    """A fit with its rows. Each part is worked out when a check first asks for it.

    ``robust`` says whether the intervals use a sandwich. ``positions`` are those of this table's
    rows in the user's, if it is a sample.
    """

    def __init__(
        self,
        design: Design,
        solution: Solution,
        results: Results,
        robust: bool,
        positions: Array | None = None,
    ) -> None:
        self.design, self.solution, self.results = design, solution, results
        self.fit, self.rows, self.working = results.fit, design.rows, solution.working
        self.score, self.weight = self.working.score, self.working.weight
        self.robust, self.positions = robust, positions
        self._samples: dict[int, Array] = {}
        self._contrasts: dict[tuple[str, bool, int | None], Contrasts] = {}

    @cached_property
    def timing(self) -> Timing:
        return Timing.of(self.design, self.fit)

    @cached_property
    def dispersion(self) -> float:
        """How much more the scores vary than the family says, if they do."""
        return max(float(self.score @ self.score / self.weight.sum()), 1.0)

    @property
    def exposures(self) -> list[str]:
        """The exposures whose values are known, and so have effects to report."""
        known = [t.exposure.name for t in self.fit.exposure_terms if not t.exposure.integrated]
        return list(dict.fromkeys(known))

    def sample(self, size: int) -> Array:
        """Return the positions of at most ``size`` rows, whatever their order in the table."""
        if len(self.rows) <= size:
            return np.arange(len(self.rows))
        if size not in self._samples:
            chosen = np.zeros(len(self.rows), bool)
            chosen[self.order[np.random.default_rng(0).choice(len(chosen), size, False)]] = True
            self._samples[size] = np.flatnonzero(chosen)
        return self._samples[size]

    @cached_property
    def order(self) -> Array:
        """The rows, by series and time."""
        return np.argsort(self.timing.keys, kind="stable")

    def parts(self, n_columns: int) -> list[slice]:
        """Cut columns into runs whose temporary arrays stay small."""
        width = max(_CELLS // len(self.rows), 1)
        return [slice(first, first + width) for first in range(0, n_columns, width)]

    def _scores(self, columns: Any) -> Any:
        """Return W ``columns``, on the scale of the likelihood."""
        if isinstance(columns, np.ndarray):
            return (self.working.inflation * self.weight)[:, None] * columns
        scores = columns.copy()
        scores.data *= self.working.inflation * self.weight[scores.indices]
        return scores

    def residualize(self, columns: Array, response: Array) -> Array:
        """Return `WorkingModel.residualize` of columns whose `Projection.response` is known."""
        result = np.empty_like(columns)
        for part in self.parts(columns.shape[1]):
            result[:, part] = self.working.residualize(columns[:, part], response[:, part])
        return result

    def project(self, columns: Array | sparse.csc_array) -> Projection:
        """Regress columns on the model, with no pass over the rows for the fitted values."""
        working, weighted, rights, gram = self.working, self._scores(columns), [], []
        for part in self.parts(columns.shape[1]):
            own = weighted[:, part]
            scores = own.toarray(order="C") if sparse.issparse(own) else np.ascontiguousarray(own)
            rights.append(working.likelihood.transpose_times(working.point, scores))
            latent = working.likelihood.latent_fit(working.point, scores)
            gram.append(columns.T @ scores - (weighted.T @ latent if np.ndim(latent) else 0.0))
        right = np.hstack(rights)
        response = working.system.solve(right)
        return Projection(response, (np.hstack(gram) - right.T @ response) / working.inflation)

    def extend(self, columns: Array, n_given: int = 0) -> Extension:
        """Return the model's extension by ``columns``, which are centred in place.

        The first ``n_given`` count as part of the model, and are not tested.
        """
        columns -= self.weight @ columns / self.weight.sum()
        response, information = self.project(columns)
        gross = self.weight @ columns**2
        net = np.eye(len(gross))[:, n_given:]
        if n_given:
            root = inverse_root(information[:n_given, :n_given], gross[:n_given])
            net[:n_given] = -root @ root.T @ information[:n_given, n_given:]
        rotation = net @ inverse_root(net.T @ information @ net, gross[n_given:])
        return Extension(self, columns, response, rotation, self.score @ columns @ rotation)

    def sandwich(self, residualized: Array, bandwidth: int = BANDWIDTH) -> Array:
        """Return the covariance of these columns' scores, allowing for serial correlation."""
        bandwidth = int(np.clip(len(self.rows) // LEAST_WINDOWS, 1, bandwidth))
        terms = score_terms(self.working, residualized / np.maximum(self.weight, 1e-300)[:, None])
        return bartlett_gram(self.timing.keys, terms, bandwidth)

    def pvalue(self, extension: Extension, exact_below: float) -> float:
        """Return the score test's p-value: the model's, or if larger, that from the sandwich.

        So neither serial correlation nor a few wild days pass for evidence. The sandwich is too
        noisy to invert, and only sets the statistic's mean and variance (Rao and Scott 1981).
        It is spared where the model's p-value is above ``exact_below`` already.
        """
        statistic, rotation = extension.statistic, extension.rotation
        pvalue = chi_square_pvalue(statistic, len(extension.score))
        if not pvalue < exact_below:
            return pvalue
        influence = extension.residualized @ rotation
        meat = self.sandwich(influence)
        if meat.trace() > _CORRELATED * len(meat) and self._stays_correlated(influence, extension):
            # Bartlett's weights cut a long memory short, and the fit has taken its degrees of
            # freedom from rows that count as fewer.
            meat = max(meat, self.sandwich(influence, 3 * BANDWIDTH), key=np.trace)
            n_effective = len(self.rows) * len(meat) / meat.trace() * self.dispersion
            meat = meat / max(1 - self.fit.report.edf / n_effective, 0.5)
        scale = np.vdot(meat, meat) / meat.trace()
        return float(np.fmax(pvalue, chi_square_pvalue(statistic / scale, meat.trace() / scale)))

    def _stays_correlated(self, influence: Array, extension: Extension) -> bool:
        """Say whether serial correlation is plain even with the extension in the model."""
        if self.fit.process is not None:
            return False
        residuals = (self.score - influence @ extension.score) / np.maximum(self.weight, 1e-300)
        meat = bartlett_gram(self.timing.keys, influence * residuals[:, None], BANDWIDTH)
        return bool(meat.trace() > _CORRELATED * len(meat) * self.dispersion)

    def contrasts(
        self, exposure: str, anywhere: bool = False, last: int | None = None
    ) -> Contrasts:
        """Return low and high exposures against the median, sustained or up to lag ``last``.

        They are kept to what can be sustained without an extrapolation; or if ``anywhere``, only
        to the 1st and 99th percentiles.
        """
        key = (exposure, anywhere, last)
        if key not in self._contrasts:
            terms, coef = self.results.terms_of(exposure), self.fit.coef
            n_levels, source = max(term.n_levels for term in terms), terms[0].exposure
            levels = np.unique(np.linspace(0, n_levels - 1, SAMPLED_LEVELS).astype(int))
            effects = [Effect(terms, level, None, coef) for level in levels.tolist()]
            seen = source.quantiles
            values, reference = seen[(2 * PERCENTILES).astype(int)], float(seen[len(seen) // 2])
            if values[1] == values[-2]:  # as for a rare event
                values = seen[[0, 0, -1, -1]]
            values = values[1:-1] if anywhere else np.clip(values, *effects[0].sustained_range())
            values = np.unique(values[values != reference])
            points = np.append(values, reference)
            if last is None:
                window = source.histories(points)
            else:
                excess = np.outer(points - reference, np.ones(last + 1))
                window = source.histories(np.full(len(points), reference), excess)
            mean = total([each.of(window)(coef) for each in effects]) * (1 / len(effects))
            effect, lags = relative(mean, reference).merged(), window.values
            self._contrasts[key] = Contrasts(values, reference, lags, effect)
        return self._contrasts[key]

    def errors(self, effect: Linearization) -> Array:
        """Return the model's standard errors."""
        covariance = self.solution.covariance.of(effect.index)
        return np.sqrt(np.maximum(((effect.jacobian @ covariance) * effect.jacobian).sum(1), 0.0))

    def change(self, extension: Extension, share: float = 1.0) -> float:
        """Return the greatest `relative_change` in an exposure's effect by a share of an extension.

        A shift within half a standard error counts as none.
        """
        changes = [0.0]
        for effect in (self.contrasts(name).effect for name in self.exposures):
            shift = share * extension.shift(effect)
            shift[np.abs(shift) < 0.5 * self.errors(effect)] = 0.0
            changes.append(relative_change(effect.value, shift))
        return max(changes)


def relative_change(effect: Array, shift: Array) -> float:
    """Return the largest shift, as a share of the largest effect before or after it."""
    size = np.abs(np.r_[effect, effect + shift]).max(initial=0.0)
    return float(np.abs(shift).max() / size) if size > 0 else 0.0
