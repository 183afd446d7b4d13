"""
How do daily deaths follow ozone?
=================================

A week of ozone in Chicago, 1987 to 2000, adjusted for three weeks of temperature. ``LagModel``
adds the trend, the season, the weekday and the deaths' own serial correlation. Given a file name,
the script saves the figure there.
"""

import sys

import sklearn_acedlnm as ace

data = ace.datasets.load_chicago()
model = ace.LagModel(
    ace.Ace("o3", max_lag=7), time="date", terms=[ace.CrossBasis("temp", max_lag=21)]
).fit(data, "death")

print(model.summary(), end="\n\n")
print(model.rate_ratio(per=10))

# %%
# The failed check is about the heat waves of 1988 and 1995, on which the effect of heat rests.
#
# Panels a to d are ozone: its lag weights, its response curve, and the rate ratio overall and at
# each lag. Panels e to g are temperature, and the rest are the adjustment.

display = model.plot()
if len(sys.argv) > 1:
    display.figure_.savefig(sys.argv[1], dpi=110)
    print(f"\nSaved {sys.argv[1]}")
