"""
What does each of several exposures do?
=======================================

Ozone, PM10 and temperature in one model, each with its own window, lag weights and curve.
"""

from sklearn.pipeline import make_pipeline

import sklearn_acedlnm as ace
from sklearn_acedlnm.plotting import OverviewDisplay

X, y = ace.datasets.load_chicago(return_X_y=True)
windows = {"o3": 7, "pm10": 7, "temp": 21}
pipe = make_pipeline(
    # PM10 has gaps. With max_gap=0 none is bridged, and the summary counts the rows left out.
    ace.ExposureSplineInterpolator(list(windows), "date", max_lag=windows, max_gap=0),
    ace.LagIntegralTransformer(),
    ace.AceDLNMRegressor(terms=[ace.Smooth("date", n_basis=100), ace.Factor("dow")]),
).fit(X, y)

print(pipe[-1].summary())

# %%
# Every result takes ``exposure=``.

print(pipe[-1].rate_ratio(27, reference=12, exposure="o3"))
_ = OverviewDisplay.from_estimator(pipe, covariates=False)
