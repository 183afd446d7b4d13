"""
How many deaths are due to cold, and how many to heat?
======================================================

Cold and heat act over different lags, so this uses the DRF-DLNM. The same calls work on every
regressor.
"""

from sklearn.pipeline import make_pipeline

import sklearn_acedlnm as ace
from sklearn_acedlnm.plotting import SurfaceDisplay

X, y = ace.datasets.load_chicago(return_X_y=True)
pipe = make_pipeline(
    ace.ExposureSplineInterpolator("temp", "date", max_lag=21),
    ace.DRFDLNMRegressor("quasipoisson", [ace.Smooth("date", n_basis=100), ace.Factor("dow")]),
).fit(X, y)
model, features = pipe[-1], pipe[:-1].transform(X)

safest = model.minimum_risk(within=model.exposure_quantiles([0.01, 0.99]))
print(safest)

# %%
# Each day's own history against a steady minimum-mortality temperature.

reference = safest["estimate"].item()
for name, part in {"Cold": (None, reference), "Heat": (reference, None)}.items():
    print(name, model.attributable(features, y, reference, within=part), sep="\n")

# %%
# The last day of a five-day heat wave, against steady mild weather.

print(model.contrast([30] * 5, reference=20))
_ = SurfaceDisplay.from_estimator(pipe, reference=reference, values=[-15, 30])
