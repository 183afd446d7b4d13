"""
An early warning of dengue
==========================

DHIS2's CHAP hands a model CSV files: one to train on, and later the history so far with the weather
that is expected. This trains and predicts from such files, for simulated provinces, and writes the
forecast for CHAP and for a forecast hub.
"""

import tempfile
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import signal

import sklearn_acedlnm as ace

rng, months = np.random.default_rng(0), pd.period_range("2012-01", "2023-08", freq="M")
sizes = {"Delta": 900_000, "Coast": 400_000, "Plain": 150_000, "Hills": 2000}
shape = len(months), len(sizes)
monsoon = -np.cos(2 * np.pi * (months.month.to_numpy()[:, None] - 1) / 12)
rainfall = rng.gamma(6, np.exp(3 + monsoon), shape)
temperature = 26 + 2 * monsoon + rng.normal(0, 0.6, shape)
shocks = rng.normal(0, 0.15, (len(months), 1)) + rng.normal(0, 0.1, shape)  # shared, and their own
epidemics = signal.lfilter([1], [1, -1.3, 0.5], shocks, axis=0)
risk = 0.4 * np.log(np.roll(rainfall, 2, axis=0)) + 0.1 * (np.roll(temperature, 1, axis=0) - 26)
population = np.broadcast_to(list(sizes.values()), shape)
rows = pd.DataFrame(
    {
        "time_period": months.astype(str).repeat(len(sizes)),
        "location": list(sizes) * len(months),
        "rainfall": rainfall.ravel(),
        "mean_temperature": temperature.ravel(),
        "population": population.ravel(),
        "disease_cases": rng.poisson(2e-5 * population * np.exp(risk + epidemics)).ravel(),
    }
)

workspace = tempfile.TemporaryDirectory()
folder, time = Path(workspace.name), rows["time_period"]
rows[time < "2023-01"].to_csv(folder / "training.csv", index=False)
rows[time < "2023-06"].to_csv(folder / "historic.csv", index=False)
rows[time >= "2023-06"].drop(columns="disease_cases").to_csv(folder / "future.csv", index=False)

# %%
# CHAP calls two functions. ``update`` takes in the months since training, and any revised counts.


def read(path):
    return pd.read_csv(path).assign(log_population=lambda rows: np.log(rows["population"]))


def train(training_path, model_path):
    model = ace.LagModel(
        ace.CrossBasis("rainfall", 3),
        "time_period",
        group="location",
        terms=[ace.CrossBasis("mean_temperature", 3)],
        offset="log_population",
    )
    joblib.dump(model.fit(read(training_path), "disease_cases"), model_path)


def predict(model_path, historic_path, future_path, out_path):
    model, future = joblib.load(model_path), read(future_path)
    model.update(read(historic_path), "disease_cases")
    forecast = model.forecast(future["time_period"].nunique(), future)
    samples = forecast.samples().drop(columns="horizon")
    samples["time_period"] = samples["time_period"].dt.strftime("%Y-%m")
    samples.to_csv(out_path, index=False)
    return forecast


train(folder / "training.csv", folder / "model.joblib")
names = ("model.joblib", "historic.csv", "future.csv", "samples.csv")
forecast = predict(*(folder / name for name in names))
print(pd.read_csv(folder / "samples.csv").iloc[:3, :6])

# %%
# A hub takes a long table of quantiles.

quantiles = forecast.quantiles()
hub = pd.DataFrame(
    {
        "reference_date": "2023-05-31",
        "target": "dengue cases",
        "horizon": quantiles["horizon"],
        "target_end_date": quantiles["time_period"] + pd.offsets.MonthEnd(),
        "location": quantiles["location"],
        "output_type": "quantile",
        "output_type_id": quantiles["quantile"],
        "value": quantiles["value"],
    }
)
hub.to_csv(folder / "2023-05-31-team-model.csv", index=False)
print(hub.head(3).to_string(index=False))

# %%
# Call it an outbreak if a month is among a province's worst tenth.

training = read(folder / "training.csv")
outbreak = training.groupby("location")["disease_cases"].quantile(0.9)
labels = {"disease_cases": "dengue cases"}
print(forecast.exceedance(outbreak).query("horizon == 3"))
forecast.plot(group=["Delta", "Coast", "Hills"], threshold=outbreak, labels=labels)
plt.show()

# %%
# Would it have worked in earlier years, with no knowledge of the weather to come?

model, origins = joblib.load(folder / "model.joblib"), pd.date_range("2018", "2022-09", freq="5MS")
result = ace.backtest(model, training, "disease_cases", 3, origins, progress=False)
result.plot(log=True, labels=labels)
plt.show()
workspace.cleanup()
