"""Draw the README's three figures into docs/images, from the models of the gallery."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt

import sklearn_acedlnm as ace

DOCS = Path(__file__).parent
LABELS = {"temp": ("temperature", "°C"), "disease_cases": "dengue cases"}


def save(name, draw):
    figure, ax = plt.subplots(figsize=(4, 3.4), layout="constrained")
    draw(ax=ax, labels=LABELS)
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=110)


def example(name):
    return runpy.run_path(str(DOCS.parent / "examples" / name))


plt.switch_backend("Agg")
chicago = ace.datasets.load_chicago().query("year < 1995")
city = ace.LagModel("temp", time="date", max_lag=21).fit(chicago, "death")
curve = ace.plotting.SustainedResponseDisplay.from_estimator
save("city", lambda **options: curve(city, reference=20, **options))

wards, ratios = example("plot_11_small_areas.py"), ace.plotting.MapDisplay.from_estimator
save("map", lambda **options: ratios(wards["model"], wards["boundaries"], 27, 20, **options))

dengue = example("plot_12_forecast.py")
save("forecast", lambda **options: dengue["forecast"].plot(group="Delta", **options))
