"""
Does the effect differ between age groups?
==========================================

A long table of simulated counts, with one series for each group and a population offset. The
groups share their lag weights, and each has its own response curve.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sklearn_acedlnm as ace
from sklearn_acedlnm import plotting
from sklearn_acedlnm.simulation import make_ace


def simulate(age, population, strength, seed):
    def log_mean(cumulative):
        return np.log(1e-4 * population) + strength * np.sqrt(cumulative)

    data = make_ace(2000, f=log_mean, theta=50, random_state=seed)
    return data.X.assign(age=age, log_population=np.log(population), cases=data.y)


groups = [("0-14", 2e5, 0.0), ("15-64", 6e5, 0.05), ("65+", 1.5e5, 0.15)]
table = pd.concat([simulate(*group, seed) for seed, group in enumerate(groups)])
table = table.rename(columns={"exposure": "pm25"})

model = ace.LagModel(
    ace.Ace("pm25", max_lag=14, by="age"), time="time", group="age", offset="log_population"
).fit(table, "cases")

# %%
# Results come by level, and ``group_contrast`` compares two levels.

print(model.rate_ratio(12, reference=5))
print(model.group_contrast("65+", "15-64", 12, reference=5))

_, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
plotting.LagWeightsDisplay.from_estimator(model, ax=left)
_ = plotting.SustainedResponseDisplay.from_estimator(model, reference=5, ax=right)
