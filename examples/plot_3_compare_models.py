"""
Which model of the lags fits best?
==================================

The ACE-DLNM, four fixed windows, the DLM and the DRF-DLNM for temperature and deaths in
Chicago. Only the last step of the pipeline changes.
"""

from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline

import sklearn_acedlnm as ace
from sklearn_acedlnm.plotting import SustainedResponseDisplay

X, y = ace.datasets.load_chicago(return_X_y=True)
terms = [ace.Smooth("date"), ace.Cyclic("month", period=12), ace.Factor("dow")]
regressors = {
    "ACE-DLNM": ace.AceDLNMRegressor(terms=terms),
    **{f"GAM 0-{last}": ace.GAMRegressor(terms=terms, lags=(0, last)) for last in (0, 1, 7, 14)},
    "DLM": ace.DLMRegressor(terms=terms),
    "DRF-DLNM": ace.DRFDLNMRegressor(terms=terms),
}
# With series=, each row has its whole history however the rows are split.
exposure = ace.ExposureSplineInterpolator("temp", "date", max_lag=14, series=X)
models = {
    name: make_pipeline(exposure, ace.LagIntegralTransformer(), regressor)
    for name, regressor in regressors.items()
}

# %%
# By AIC, and by the held-out mean log-likelihood. The two can disagree: a few days in July 1995
# hold nearly all that the data say about extreme heat, and a fold may lack them.

folds = KFold(5, shuffle=True, random_state=0)
table = ace.compare_models(models, X, y)[["loglik", "edf", "aic", "delta_aic"]]
table["held_out"] = [
    cross_val_score(model, X, y, cv=folds, scoring=ace.log_likelihood_scorer).mean()
    for model in models.values()
]
print(table.round({"loglik": 0, "edf": 1, "aic": 0, "delta_aic": 1, "held_out": 4}))

# %%
# Heat acts at once and cold over a week or two. One set of lag weights cannot hold both, and a
# straight line holds neither.

shown = {name: models[name].fit(X, y) for name in ("ACE-DLNM", "DLM", "DRF-DLNM")}
_ = SustainedResponseDisplay.from_estimator(shown, reference=20).ax_.set_ylim(0.8, 1.8)
