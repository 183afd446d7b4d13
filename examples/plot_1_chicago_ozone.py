"""
How do daily deaths follow ozone?
=================================

The paper's application model on Chicago, 1987 to 2000: ozone over lags 0 to 14, beside a trend,
temperature, season and day of week. Given a file name, the script saves the figure there.
"""

import sys

from sklearn.pipeline import make_pipeline

import sklearn_acedlnm as ace
from sklearn_acedlnm.plotting import OverviewDisplay

X, y = ace.datasets.load_chicago(return_X_y=True)
terms = [ace.Smooth("date"), ace.Smooth("temp"), ace.Cyclic("month", period=12), ace.Factor("dow")]
pipe = make_pipeline(
    ace.ExposureSplineInterpolator(exposure="o3", time="date", max_lag=14),
    ace.LagIntegralTransformer(),
    ace.AceDLNMRegressor(family="negbin", terms=terms),
).fit(X, y)

print(pipe[-1].summary(), end="\n\n")
print(pipe[-1].rate_ratio(27, reference=12))

# %%
# Panel a is the lag weights w, and b the response curve f. The paper's ten-function trend is
# too stiff for 14 years, which the summary's warning about autocorrelation gives away.

display = OverviewDisplay.from_estimator(pipe)
if len(sys.argv) > 1:
    display.figure_.savefig(sys.argv[1], dpi=110)
    print(f"\nSaved {sys.argv[1]}")
