"""
What would a warmer climate change?
===================================

``project`` applies a fitted curve to other series of exposure. Real studies take them from climate
models, after bias correction. Here they are made up: Chicago's own years in a random order, warmed
at a rate that differs between pathways and between members.
"""

import numpy as np
import pandas as pd

import sklearn_acedlnm as ace
from sklearn_acedlnm.plotting import ProjectionDisplay

data = ace.datasets.load_chicago()
model = ace.LagModel(ace.CrossBasis("temp", max_lag=21), time="date").fit(data, "death")

# %%
# Like many climate models, these have no 29 February. They start a year before the first decade,
# so that its first days have a history. That year has no label, and does not count.

dates = pd.date_range("2009", "2099-12-31")
dates = dates[dates.strftime("%m-%d") != "02-29"]
years = data.loc[data["date"].dt.strftime("%m-%d") != "02-29", "temp"].to_numpy().reshape(-1, 365)
decade = pd.Series(dates.year // 10 * 10).map("{}s".format).where(dates.year >= 2010)

rng, runs = np.random.default_rng(0), []
for member, sensitivity in enumerate([0.7, 0.9, 1.0, 1.1, 1.4]):
    for pathway, warming in {"Moderate emissions": 2.0, "High emissions": 5.0}.items():
        weather = rng.choice(years, len(dates) // 365).ravel()
        temp = weather + np.linspace(0, sensitivity * warming, len(dates))
        run = pd.DataFrame({"date": dates, "temp": temp, "decade": decade})
        runs.append(run.assign(member=member, pathway=pathway))
future = pd.concat(runs)

# %%
# Deaths from heat in each decade, less those of the 2010s. The interval covers both the curve's
# error and the members' spread. ``extrapolated`` is the share that rests on days hotter than any
# in the data.

settings = {"by": ["pathway", "decade"], "ensemble": "member", "baseline": {"decade": "2010s"}}
heat = model.project(future, data, "death", "minimum", within=("minimum", None), **settings)
print(heat.loc["High emissions", ["estimate", "lower", "upper", "extrapolated"]].round(2))

# %%
# Fewer deaths from cold stand against more from heat.

_ = ProjectionDisplay.from_estimator(model, future, data, "death", **settings)
