"""
When does a dose do its harm?
=============================

Simulated workers take up a dusty job for some years, and are followed from a later age. The hazard
levels off with each year's dose, and peaks ten years after it.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sklearn_acedlnm as ace

rng, n, ages, lags = np.random.default_rng(0), 5000, np.arange(76), np.arange(31)
hired = rng.integers(18, 55, (n, 1))
employed = (ages >= hired) & (ages < hired + rng.integers(1, 15, (n, 1)))
dose = employed * rng.lognormal(3.5, 0.9, (n, 1)) * rng.lognormal(0, 0.5, employed.shape)
ids, at = np.nonzero(dose)
doses = pd.DataFrame({"id": ids, "age": at, "dust": dose[ids, at]})


def truth(dose, lag):
    """Return the log hazard ratio of one year's dose."""
    return 0.4 * dose / (dose + 60) * np.exp(-2 * np.log(np.maximum(lag, 0.1) / 10) ** 2)


effect = sum(truth(np.pad(dose, ((0, 0), (lag, 0)))[:, : len(ages)], lag) for lag in lags)
entry = hired + rng.integers(0, 10, (n, 1))
strikes = (rng.random(dose.shape) < 0.004 * (ages / 60) ** 4 * np.exp(effect)) & (ages >= entry)
cohort = pd.DataFrame({"id": range(n), "entry": entry.ravel(), "died": strikes.any(axis=1)})
cohort["exit"] = np.where(cohort["died"], strikes.argmax(axis=1), ages[-1])

# %%
# Give each worker a row for each year at risk. A year without a recorded dose had none.

rows = ace.reshape.person_periods(cohort, "entry", "exit", event="died", time="age")
dust = ace.CrossBasis("dust", max_lag=30, min_lag=2)
model = ace.LagModel(dust, "age", group="id", step="year", family="cox", series=doses, absent=0)
print(model.fit(rows, "died").summary())
_ = model.plot(reference=0)

# %%
# The hazard ratio of one year at 100, beside the truth.

figure, ax = plt.subplots(layout="constrained")
ace.plotting.RateRatioDisplay.from_estimator(model, 100, reference=0, ax=ax)
ax.plot(lags, np.exp(truth(100, lags)), "k--", label="Truth")
_ = ax.legend()

# %%
# Any history has a hazard ratio. This one is ten years at 50, which ended five years ago.

history = np.array([0] * 5 + [50] * 10)
print(model.contrast(history, reference=0))
print(f"Truly {np.exp(truth(history, lags[:15]).sum()):.2f}")
