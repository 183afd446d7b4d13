"""
What is the effect across many sites?
=====================================

Ten simulated towns differ in size, in climate and in how much heat harms them. Each is fitted
apart, and the curves are pooled.
"""

import numpy as np
import pandas as pd

import sklearn_acedlnm as ace

rng = np.random.default_rng(0)
chicago = ace.datasets.load_chicago()
towns = []
for k in range(10):  # each town takes three years of Chicago's weather, made warmer or colder
    town = chicago[["date", "temp"]].iloc[365 * k : 365 * (k + 3)].assign(town=f"Town {k + 1}")
    town["temp"] += rng.uniform(-3, 3)
    felt = town["temp"].ewm(halflife=1).mean()
    heat = rng.normal(1, 0.4) * 0.003 * (felt - 18).clip(lower=0) ** 2
    cold = 0.006 * (18 - felt).clip(lower=0)
    towns.append(town.assign(death=rng.poisson(rng.uniform(10, 80) * np.exp(heat + cold))))
data = pd.concat(towns)

one_town = ace.LagModel("temp", time="date", max_lag=7)
model = ace.TwoStageModel(one_town, site="town", progress=False).fit(data, "death")
print(model.summary())

# %%
# Each town's BLUP borrows from the others, the more so the less its own data say.

_ = model.plot(value=26, reference="minimum")

# %%
# Deaths from heat, above each town's own temperature of least risk.

print(model.attributable(data, "death", "minimum", within=("minimum", None)))
