"""
Would my study detect the effect?
=================================

The power of the association test, for two years of Chicago's ozone, 100 events a day, and lag
weights that decay fast. A real calculation should keep the default numbers of replicates.
"""

import matplotlib.pyplot as plt

import sklearn_acedlnm as ace

ozone = ace.datasets.load_chicago()["o3"][:730]
table = ace.simulation.power(
    ozone,
    rate_ratio=[1.005, 1.01, 1.015],
    per=10,
    mean_count=100,
    w="iii",
    max_lag=7,
    n_replicates=20,
    n_null=99,
    progress=False,
)
print(table)

_, ax = plt.subplots(figsize=(3.4, 2.8), layout="constrained")
ax.errorbar(table["rate_ratio"], table["power"], yerr=table["mcse"], marker="o")
_ = ax.set(xlabel="Rate ratio for 10 units of ozone", ylabel="Power", ylim=(0, 1.05))
