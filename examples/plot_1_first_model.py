"""
How do daily deaths follow the temperature?
===========================================

Three weeks of temperature in Chicago, in the eight years before the heat wave of 1995. ``LagModel``
adds the trend, the season, the weekday and the deaths' own serial correlation. Given a file name,
the script saves the figure there.
"""

import sys

import sklearn_acedlnm as ace

data = ace.datasets.load_chicago().query("year < 1995")
model = ace.LagModel("temp", time="date", max_lag=21).fit(data, "death")

print(model.summary(), end="\n\n")
print(model.rate_ratio(-10, reference=20))

# %%
# The first panels are the temperature's rate ratio, overall and at each lag. Heat acts at once, and
# cold over the following days. The rest are the adjustment.

display = model.plot()
if len(sys.argv) > 1:
    display.figure_.savefig(sys.argv[1], dpi=110)
    print(f"\nSaved {sys.argv[1]}")
