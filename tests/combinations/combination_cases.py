"""A seed draws one value of each feature. That gives a small table, and a model to fit to it.

To add a feature, give `Case` a field, list its values in `CHOICES`, and use it in `table` or
`model`. Each feature has a random stream of its own, so the seeds keep their other values.
"""

import zlib
from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd
from scipy import signal, special
from sklearn.pipeline import make_pipeline

import sklearn_acedlnm as ace
from sklearn_acedlnm import bases

MAX_LAG = 4
FOLLOW_UP = 14  # the steps for which a cohort follows a person
LINE, CURVE = bases.Polynomial(1), bases.NaturalSpline(df=3)
# Each takes a basis for the exposure, ``by`` and ``modifier``.
TERMS = {
    "ace": lambda curve, **split: ace.Ace("x", MAX_LAG, n_basis=8, **split),
    "lag": lambda curve, **split: ace.DistributedLag("x", MAX_LAG, **split),
    "chosen lag": lambda curve, **split: ace.DistributedLag("x", MAX_LAG, lag_basis=CURVE, **split),
    "surface": lambda curve, **split: ace.CrossBasis("x", MAX_LAG, **split),
    "uniform surface": lambda curve, **split: ace.CrossBasis(
        "x", MAX_LAG, n_basis=(5, 4), smoothness="uniform", **split
    ),
    "chosen surface": lambda curve, **split: ace.CrossBasis(
        "x", MAX_LAG, basis=curve, lag_basis=LINE, **split
    ),
    "average": lambda curve, **split: ace.MovingAverage("x", (0, 2), n_basis=6, **split),
    "two terms": lambda curve, **split: [
        ace.MovingAverage("x", (0, 1), basis=curve, **split),
        ace.DistributedLag("x", MAX_LAG, min_lag=2),
    ],
    "column": lambda curve, **split: "x",
}
# It is drawn by a feature of its own, so that the seeds keep the other terms.
MIXTURE = {"mixture": lambda curve, **split: ace.Mixture(["x", "z"], MAX_LAG, n_basis=8, **split)}
# How the effect changes along the modifier "m".
MODIFICATIONS = {
    "line": "m",
    "smooth": ace.Smooth("m", 5),
    "chosen": ace.Smooth("m", basis=bases.Polynomial(2)),
    "lagged": ace.MovingAverage("m", (0, 2)),
    "two": ["m", "w"],
}
COVARIATES = {
    "smooth": ace.Smooth("z", 5),
    "linear": ace.Linear("z"),
    "factor": ace.Factor("kind"),
    "random": ace.RandomEffect("kind"),
    "tensor": ace.Tensor(["z", "w"], 4),
    "exposure": ace.DistributedLag("z", 2),
}
# The regressors that bring their own term, and the name of its like.
PRESETS = {
    "GAMRegressor": "average",
    "DLMRegressor": "lag",
    "DRFDLNMRegressor": "uniform surface",
}
# A value that is listed twice is drawn twice as often.
CHOICES = {
    "estimator": [*["LagModel"] * 7, *["TwoStageModel", "AceDLNMRegressor"] * 2, *PRESETS],
    "term": list(TERMS),
    "by": [None, None, "half", "g"],
    "modifier": [None, None, "m"],
    "family": ["negbin", "poisson", "quasipoisson", "gamma", "gaussian", "binomial", "cox"],
    "adjustment": [None, "auto", "process", "strata"],
    "covariate": [None, None, *COVARIATES],
    "grouped": [False, True],
    "weights": [False, False, True],
    "offset": [False, True],
    "covariance": ["robust", "robust", "model"],
    "step": ["day", "day", "week", "number"],
    "gaps": [False, True],
    "rare": [False, False, False, True],
    "weak": [False, False, False, True],
    "cluster": [False, False, True],
    "modification": [*["line"] * 2, *MODIFICATIONS],
    "mixture": [*[False] * 9, True],
    "leads": [0, 0, 0, 0, 2],
}


def stream(seed, name):
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


@dataclass(frozen=True)
class Case:
    seed: int
    estimator: str
    term: str
    by: str | None
    modifier: str | None
    family: str
    adjustment: str | None
    covariate: str | None
    grouped: bool
    weights: bool
    offset: bool
    covariance: str
    step: str
    gaps: bool
    rare: bool  # about one count a step, and not twenty
    weak: bool  # a tenth of the effect
    cluster: bool
    modification: str | None
    mixture: bool
    leads: int

    @classmethod
    def draw(cls, seed, **fixed):
        drawn = {k: each[stream(seed, k).integers(len(each))] for k, each in CHOICES.items()}
        return cls(seed, **drawn | fixed)._possible()

    def _possible(self):
        """Return the nearest case that the manual allows."""
        case = self
        if case.is_pipeline:
            term = PRESETS.get(case.estimator, "ace" if case.term == "column" else case.term)
            case = replace(case, term=term)
            if case.adjustment == "auto":
                case = replace(case, adjustment="process")
        if case.mixture and not (case.is_pooled or case.estimator in PRESETS):
            covariate = case.covariate if case.covariate in ("factor", "random") else None
            case = replace(case, term="mixture", covariate=covariate)  # the others are of z
        if case.term == "column" or case.estimator in PRESETS:
            case = replace(case, by=None, modifier=None)
        if case.modification == "two" and case.covariate == "tensor":  # which reads w too
            case = replace(case, modification="line")
        has_whole_lags = "lag" in case.term or "surface" in case.term
        may_lead = has_whole_lags and case.estimator not in PRESETS
        case = replace(
            case,
            modification=case.modification if case.modifier else None,
            mixture=case.term == "mixture",
            leads=case.leads if may_lead and case.family != "cox" else 0,
        )
        if case.estimator in PRESETS and case.covariate == "exposure":
            case = replace(case, covariate="linear")
        if case.family == "cox":
            case = replace(case, step="number")
            if case.adjustment == "process":
                case = replace(case, adjustment=None)
        elif case.adjustment == "strata" and case.family in ("negbin", "gamma", "gaussian"):
            case = replace(case, family=("poisson", "quasipoisson")[case.seed % 2])
        if case.by == "g":
            case = replace(case, grouped=True)
        return replace(case, cluster=case.cluster and case.is_pooled)

    def __str__(self):
        features = [f"{k}={value!r}" for k, value in asdict(self).items() if value and k != "seed"]
        return f"Seed {self.seed}: {' '.join(features)}"

    @property
    def is_pooled(self):
        return self.estimator == "TwoStageModel"

    @property
    def is_pipeline(self):
        return self.estimator.endswith("Regressor")

    def table(self):
        """Return the columns that any case may name, with the outcome y and the weight n."""
        rng, series = stream(self.seed, "table"), []
        sites = ("ABCDEF" if self.cluster else "ABCD") if self.is_pooled else "A"
        groups = ("old", "young") if self.grouped else ("old",)
        n_steps = 160 if self.is_pooled else 400 // len(groups)
        for number, site in enumerate(sites):
            shock = 0.1 * _wander(rng, n_steps)  # the groups of a site share it
            for k, group in enumerate(groups):
                if self.family == "cox":
                    rows = self._people(rng, 100 // len(groups), f"{site} {group}")
                else:
                    rows = self._series(rng, n_steps, shock + 0.2 * k)[7 * k :]
                series.append(rows.assign(site=site, country=f"c{number // 2}", g=group))
        return pd.concat(series, ignore_index=True)

    def _people(self, rng, n_people, name):
        """Return a long series cut into people, each followed until a first event or the end."""
        rows = self._series(rng, n_people * FOLLOW_UP, 0.0)
        person, step = np.divmod(rows["t"] - 1, FOLLOW_UP)
        rows = rows.assign(
            person=name + person.astype(str), t=step, y=rows["y"] * (step >= MAX_LAG)
        )
        return rows[rows["y"].fillna(0).groupby(person).cumsum() == rows["y"].fillna(0)]

    def _series(self, rng, n, shock):
        steps = np.arange(n)
        rows = pd.DataFrame(
            {
                "t": steps + 1,
                "x": 15 + 5 * _wander(rng, n),
                "z": rng.normal(size=n),
                "w": rng.uniform(size=n),
                "m": rng.uniform(size=n),
                "half": np.where(steps // 20 % 2, "late", "early"),
                "kind": rng.choice(list("pqrs"), n),
                "block": [f"b{k}" for k in steps // 28],
                "n": rng.integers(1, 4, n) if self.weights else 1,
                "log_size": rng.normal(0, 0.1, n) if self.offset else 0.0,
            }
        )
        if self.step != "number":
            rows["t"] = pd.date_range("2001", periods=n, freq={"day": "D", "week": "7D"}[self.step])
        dose = (rows["x"].ewm(halflife=1).mean() - 15) / 4
        effect = (0.1 if self.weak else 1) * ((0.3 + 0.1 * rows["m"]) * dose + 0.05 * dose**2)
        eta = effect + 0.1 * rows["z"] + shock + rows["log_size"]
        rows["y"] = _outcome(rng, self.family, eta, rows["n"], 1 if self.rare else 20)
        if self.gaps:
            lost = rng.choice(np.arange(10, n - 10), 8, replace=False)
            for column, where in zip("xyz", np.split(lost[:6], 3), strict=True):
                rows.loc[where, column] = np.nan
            rows = rows.drop(index=lost[6:])
        return rows

    def model(self, **settings):
        """Return the unfitted model. ``settings`` are for the exposure's history."""
        group = "g" if self.grouped else None
        if self.family == "cox":
            group, settings["causal"] = "person", True
        # As in R, knots at percentiles count each row once, so a weight would differ from repeats.
        curve = bases.Polynomial(3) if self.weights else CURVE
        split = {"by": self.by, "modifier": MODIFICATIONS.get(self.modification)}
        if self.leads:
            split["min_lag"] = -self.leads
        exposure = (TERMS | MIXTURE)[self.term](curve, **split)
        terms = [COVARIATES[self.covariate]] if self.covariate else []
        if self.adjustment == "process":
            terms.append(ace.Autoregressive("t", group))
        if self.adjustment == "strata":
            terms.append(ace.Strata("g" if self.family == "cox" else ["g", "block"]))
        elif self.grouped and self.adjustment != "auto" and self.by != "g":
            terms.append(ace.Factor("g"))
        common = {
            "family": self.family,
            "offset": "log_size" if self.offset else None,
            "covariance": self.covariance,
            "n_draws": 200,
        }
        if self.is_pipeline:
            if self.estimator not in PRESETS:
                terms = [*np.atleast_1d(exposure), *terms]
            columns = ["x", "z"] if self.covariate == "exposure" or self.mixture else ["x"]
            if self.modification == "lagged":
                columns.append("m")
            settings["max_lead"] = {column: self.leads * (column == "x") for column in columns}
            return make_pipeline(
                ace.ExposureSplineInterpolator(columns, "t", MAX_LAG, group=group, **settings),
                ace.LagIntegralTransformer(8),
                getattr(ace, self.estimator)(terms=terms, **common),
            )
        adjust = "auto" if self.adjustment in ("auto", "strata") else None
        settings |= {"max_lag": MAX_LAG, "n_lag_basis": 8, "group": group, "adjust": adjust}
        one = ace.LagModel(exposure, "t", terms=terms, **common, **settings)
        if not self.is_pooled:
            return one
        cluster = "country" if self.cluster else None
        return ace.TwoStageModel(one, "site", cluster=cluster, progress=False)


def _wander(rng, n):
    """Return an AR(1) series with variance one."""
    return signal.lfilter([0.8], [1, -0.6], rng.normal(size=n))


def _outcome(rng, family, eta, trials, size):
    if family == "gaussian":
        return eta + rng.normal(5, 0.3, len(eta))
    if family == "binomial":
        return rng.binomial(trials, special.expit(3 * eta - 0.5)) / trials
    if family == "cox":
        return rng.binomial(1, special.expit(2 * eta - 2.3)).astype(float)
    mean = size * np.exp(eta)
    if family != "poisson":
        mean = mean * rng.gamma(30, 1 / 30, len(eta))
    return mean if family == "gamma" else rng.poisson(mean).astype(float)
