"""A user's program against the first release: its models, and every question it asks of them."""

import inspect
import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

import sklearn_acedlnm as ace
from helpers import make_city
from sklearn_acedlnm import bases, datasets, plotting, simulation

LIMITS = ["estimate", "lower", "upper"]
STUDY = partial(
    simulation.run_study,
    partial(simulation.make_ace, 250, w="ii"),
    {
        "ace": ace.AceDLNMRegressor(terms=[ace.Smooth("time", 6)]),
        "gam": ace.GAMRegressor(terms=[ace.Cyclic("time", 365), ace.Linear("time")], lags=(0, 3)),
    },
    progress=False,
)


def data():
    (X, y), (other, _) = make_city(400), make_city(400, seed=1)
    X = X.assign(
        o3=other["pm"],
        half=np.where(X.index % 2, "odd", "even"),
        ward=X.index % 40,
        log_pop=np.linspace(0, 0.2, 400),
        text=X["date"].dt.strftime("%d/%m/%Y"),
    )
    return X, y


def models():
    X = data()[0]
    hours = pd.date_range("2000-12-20", "2002-02-06", freq="6h")
    monitor = pd.DataFrame(
        {
            "date": hours,
            "pm": np.interp(hours.asi8, X["date"].astype(hours.dtype).astype("int64"), X["pm"]),
        }
    )
    terms = [ace.Smooth("date", 6), ace.Linear("temp"), ace.Factor("dow")]
    wide = [ace.Smooth("text"), ace.Cyclic("date", "year", 5), ace.RandomEffect("ward")]

    def pipe(model, exposure="pm", max_lag=5, **options):
        first = ace.ExposureSplineInterpolator(exposure, "date", max_lag, **options)
        return make_pipeline(first, ace.LagIntegralTransformer(8), model)

    adaptive = partial(ace.AceDLNMRegressor, n_basis=8)
    return {
        "ace": pipe(adaptive(terms=terms)),
        "paper": pipe(adaptive(terms=terms, laml="paper", smoothing_uncertainty=False)),
        "tail": pipe(adaptive("poisson", wide, offset="log_pop", smoothing_uncertainty=True)),
        "by": pipe(adaptive(terms=terms, by="half")),
        "by_own": pipe(adaptive(terms=terms, by="half", shared_weights=False, fade=True)),
        "several": pipe(adaptive(terms=terms), ["pm", "o3"], {"pm": 5, "o3": 3}),
        "series": pipe(adaptive(terms=terms), series=X[["date", "pm"]], causal=True),
        "finer_series": pipe(adaptive(terms=terms), series=monitor),
        "gam": pipe(ace.GAMRegressor("gaussian", terms, lags=(0, 2), n_basis=8)),
        "dlm": pipe(ace.DLMRegressor("quasipoisson", terms)),
        "drf": pipe(ace.DRFDLNMRegressor("gamma", terms, n_basis=(5, 4))),
    }


def answers(pipe, X, y):
    """Return every result's estimates and limits, by question."""
    model, features, pm = pipe[-1], pipe[:-1].transform(X)[10:], {"exposure": "pm"}
    y, some = y[10:], features[::60]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        results = {
            "rate_ratio": model.rate_ratio([9, 12], 5, **pm),
            "by_lag": model.rate_ratio(9, 5, True, 0.9, **pm),
            "sustained": model.sustained_response([4, 8, 12], simultaneous=True, **pm),
            "surface": model.exposure_lag_surface([12], lags=[0, 2], **pm),
            "contrast": model.contrast([14, 9], 5, **pm),
            "minimum": model.minimum_risk(within=(3, 12), **pm),
            "attributable": model.attributable(features, y, 5, **pm),
            "exposure_effect": model.exposure_effect(some, **pm),
            "mean": model.predict_interval(some),
            "observation": model.predict_interval(some, "observation"),
            "coefficients": model.summary().coefficients,
            **{repr(term): model.term_effect(term)[::50] for term in model.terms_},
        }
        if not isinstance(model, ace.DRFDLNMRegressor):
            results["w"] = model.lag_weights([0, 1.5, 4], **pm)
            results["w_delta"] = model.lag_weights([0, 1.5, 4], "delta", **pm)
            results["f"] = model.response_curve([8, 12, 20], **pm)
        if getattr(model, "by", None):
            results["groups"] = model.group_contrast("odd", "even", 9, 5)
        numbers = {
            "predict": model.predict(some),
            "residuals": model.residuals(features, y)[::60],
            "quantiles": model.exposure_quantiles([0.1, 0.9], **pm),
            "facts": [model.score(features, y), model.edf_, model.laml_, model.n_samples_fit_],
        }
    return {name: frame[LIMITS].to_numpy().tolist() for name, frame in results.items()} | {
        name: np.reshape(values, (-1, 1)).tolist() for name, values in numbers.items()
    }


def signatures():
    """Return each public callable's parameters: name, whether positional, and default."""
    found = {}
    for module in (ace, bases, datasets, plotting, simulation):
        for name in module.__all__:
            item = getattr(module, name)
            if not callable(item) or (inspect.isclass(item) and issubclass(item, Warning)):
                continue
            members = inspect.getmembers(item, inspect.isroutine) if inspect.isclass(item) else []
            own = {
                f"{name}.{key}": member
                for key, member in members
                if key[0] != "_" and member.__module__.startswith("sklearn_acedlnm")
            }
            for key, each in {name: item, **own}.items():
                found[key] = [
                    [p.name, p.kind == p.POSITIONAL_OR_KEYWORD, _default(p)]
                    for p in inspect.signature(each).parameters.values()
                ]
    return found


def _default(parameter):
    if parameter.default is parameter.empty:
        return None
    return getattr(parameter.default, "__name__", repr(parameter.default))
