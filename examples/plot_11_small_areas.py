"""
Where does heat kill?
=====================

A simulated city has 150 wards, each with about one death in two days. Heat harms its centre and its
poorer wards most. No ward has the data for a curve of its own, so each borrows from its neighbours.
"""

import json
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import sklearn_acedlnm as ace

# %%
# Make up the two files that a city would have: daily deaths by ward, and the wards' boundaries.

rng, folder = np.random.default_rng(0), Path(tempfile.mkdtemp())
chicago = ace.datasets.load_chicago()[["date", "temp"]].tail(5 * 365)
summers = chicago[chicago["date"].dt.month.between(6, 8)]
heat = 0.012 * (summers["temp"].ewm(halflife=1).mean() - 22).clip(lower=0) ** 2

radius, angle = np.sqrt(rng.uniform(size=150)), rng.uniform(0, 2 * np.pi, 150)
seeds = shapely.multipoints(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]))
wards, features = [], []
for k, cell in enumerate(shapely.get_parts(shapely.voronoi_polygons(seeds))):
    shape, poverty = cell & shapely.Point(0, 0).buffer(1.05), rng.uniform()
    strength = 0.2 + 1.5 * np.exp(-4 * (shape.centroid.x**2 + shape.centroid.y**2)) + 0.5 * poverty
    deaths = rng.poisson(0.5 * np.exp(strength * heat))
    wards.append(summers.assign(ward=f"W{k}", poverty=poverty, deaths=deaths))
    features.append({"type": "Feature", "id": f"W{k}", "geometry": shape.__geo_interface__})
pd.concat(wards).to_csv(folder / "deaths.csv", index=False)
boundaries = folder / "wards.geojson"
boundaries.write_text(json.dumps({"type": "FeatureCollection", "features": features}))

# %%
# Describe one ward, and fit them all.

data = pd.read_csv(folder / "deaths.csv")
one_ward = ace.LagModel(ace.CrossBasis("temp", max_lag=3), time="date")
model = ace.SmallAreaModel(one_ward, "ward", neighbours=boundaries, moderators="poverty")
print(model.fit(data, "deaths").summary())

# %%
# Each ward's ratio, and the probability that it is above the city's. Hatched wards are in doubt.

_, axes = plt.subplots(1, 2, figsize=(7.5, 4.4), layout="constrained")
for show, ax in zip(("ratio", "probability"), axes, strict=True):
    ace.plotting.MapDisplay.from_estimator(
        model, boundaries, 27, 20, show=show, labels={"temp": ("temperature", "°C")}, ax=ax
    )
