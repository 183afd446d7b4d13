"""
How many deaths are due to cold, and how many to heat?
======================================================

Given only a column, ``LagModel`` weighs two forms of its lags, and says which gave the estimates.
"""

import matplotlib.pyplot as plt

import sklearn_acedlnm as ace
from sklearn_acedlnm.plotting import AttributableDisplay, SurfaceDisplay

data = ace.datasets.load_chicago()
model = ace.LagModel("temp", time="date", max_lag=21).fit(data, "death")
print(model.form_reason_)
print(model.minimum_risk())

# %%
# Heat acts at once, and cold over a week or two.

_ = SurfaceDisplay.from_estimator(model, reference="minimum")

# %%
# The last day of a five-day heat wave, against steady mild weather.

print(model.contrast([30] * 5, reference=20))

# %%
# The deaths due to days on either side of the minimum risk: in all, in each year, and on each day
# of 1995, the year of a deadly heat wave.

parts = {"Cold": (None, "minimum"), "Heat": ("minimum", None)}
for name, within in parts.items():
    print(name, model.attributable(data, "death", "minimum", within), sep="\n")

_, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
AttributableDisplay.from_estimator(model, data, "death", "minimum", parts, ax=left)
year = data[data["year"] == 1995]
_ = AttributableDisplay.from_estimator(model, year, "death", "minimum", parts, by="row", ax=right)
