"""
What does the paper's application look like on Chicago?
=======================================================

The paper's section 5, with ozone and deaths in place of PM2.5 and admissions. The three-step
``Pipeline`` adds nothing by itself. The paper's trend is too stiff for 14 years, and its residuals
are autocorrelated, so for an analysis to report use ``LagModel``.
"""

import warnings

import matplotlib.pyplot as plt
from sklearn.pipeline import make_pipeline

import sklearn_acedlnm as ace
from sklearn_acedlnm import plotting

X, y = ace.datasets.load_chicago(return_X_y=True)
terms = [ace.Smooth("date"), ace.Smooth("temp"), ace.Cyclic("month", period=12), ace.Factor("dow")]


def fit(model):
    exposure = ace.ExposureSplineInterpolator("o3", "date", max_lag=14)
    return make_pipeline(exposure, ace.LagIntegralTransformer(), model).fit(X, y)


adaptive = fit(ace.AceDLNMRegressor(terms=terms))
print(adaptive[-1].check()[["check", "passed"]])
warnings.simplefilter("ignore", ace.ModelCheckWarning)  # the fits below share these faults

# %%
# Figure 2: the lag weights, and the response curve beside those of four fixed windows. Each
# average is put on the scale of the adaptive cumulative exposure.

gams = {
    f"GAM 0-{last}": fit(ace.GAMRegressor(terms=terms, lags=(0, last))) for last in (0, 1, 7, 14)
}
_, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
plotting.LagWeightsDisplay.from_estimator(adaptive, ax=left)
_ = plotting.ResponseCurveDisplay.from_estimator({"ACE-DLNM": adaptive, **gams}, ax=right)

# %%
# Figure 3: rate ratios for the upper against the lower quartile, by lag and overall.

models = {"ACE-DLNM": adaptive, "DRF-DLNM": fit(ace.DRFDLNMRegressor(terms=terms))}
low, high = adaptive[-1].exposure_quantiles([0.25, 0.75])
_, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
plotting.RateRatioDisplay.from_estimator(models, high, low, ax=left)
plotting.SustainedResponseDisplay.from_estimator(models, reference=low, ax=right)
for name, model in models.items():
    print(name, model[-1].rate_ratio(high, low), sep="\n")

# %%
# Diagnostics. The largest residuals are the heat wave of July 1995.

_ = plotting.DiagnosticsDisplay.from_estimator(adaptive, X, y)

# %%
# The forms side by side. Only the last step of the pipeline differs.

print(ace.compare_models(models | gams, X, y)[["edf", "aic", "delta_aic"]].round(1))
