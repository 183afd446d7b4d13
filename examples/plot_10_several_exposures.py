"""
Heat with ozone, and two pollutants together
============================================

Hot days bring ozone, and ozone comes with particles. Each question here changes several exposures
at once, in Chicago's deaths from 1987 to 2000.
"""

import sklearn_acedlnm as ace
from sklearn_acedlnm import plotting

data = ace.datasets.load_chicago()
data["pm10"] = data["pm10"].interpolate().clip(upper=150)  # a few days lack it, or had dust storms
labels = {"temp": ("temperature", "°C"), "o3": ("ozone", "ppb"), "pm10": ("PM10", "µg/m³")}

# %%
# Heat and ozone
# --------------
# Each has a lag term, and the effect of heat may change with the day's ozone. The five days of July
# 1995 would decide that alone, so their deaths are left out.

deaths = data["death"].mask(data["date"].between("1995-07-14", "1995-07-18"))
heat = ace.CrossBasis("temp", max_lag=10, modifier="o3")
model = ace.LagModel(heat, "date", terms=[ace.DistributedLag("o3", max_lag=3)]).fit(data, deaths)

high, low = {"temp": [29, 29, 29], "o3": 40}, {"temp": 20, "o3": 20}
print(model.interaction(high, low).round(3))
print(model.modification_test())
_ = plotting.JointRatioDisplay.from_estimator(model, reference=low, X=data, labels=labels)

# %%
# The deaths from days above 20 °C, from days above 20 ppb, and from both.

for names in (["temp"], ["o3"], ["temp", "o3"]):
    reference, within = {n: low[n] for n in names}, {n: (low[n], None) for n in names}
    burden = model.attributable(data, deaths, reference, within)
    print(" and ".join(names), burden.loc["number"].round().tolist())

# %%
# Two pollutants
# --------------
# A mixture has one curve of a weighted sum of both pollutants' histories. Its weights say how much
# a standard deviation of each counts.

mixture = ace.Mixture(["o3", "pm10"], max_lag=3)
model = ace.LagModel(mixture, "date", terms=[ace.CrossBasis("temp", 10)]).fit(data, deaths)
_ = plotting.MixtureWeightsDisplay.from_estimator(model, labels=labels)

# %%
# The ratio between the quartiles of both, and the deaths that a fifth less would have prevented.

pollutants = data[["o3", "pm10"]]
print(model.contrast(pollutants.quantile(0.75), pollutants.quantile(0.25)).round(3))
print(model.attributable(data, deaths, counterfactual=0.8 * pollutants).round(4))
