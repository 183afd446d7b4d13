"""
Can I trust the result?
=======================

Three ways to question the effect of cold on deaths in Chicago.
"""

import sklearn_acedlnm as ace
from sklearn_acedlnm.plotting import PlaceboDisplay, SensitivityDisplay

data = ace.datasets.load_chicago()
model = ace.LagModel(ace.CrossBasis("temp", max_lag=21), time="date").fit(data, "death")

# %%
# The model's own checks. A failed one also warns, with its remedy, at the first result.

print(model.check()[["check", "passed"]])
print(model.rate_ratio(-10, reference=20))

# %%
# The temperature of another year can have had no effect. If the intervals are honest, about one
# in twenty finds one.

placebos = model.placebo_test(data, "death", -10, reference=20, progress=False)
_ = PlaceboDisplay(placebos).plot()

# %%
# The same rate ratio under other trends, lags and forms, and without the most influential days.

analyses = model.sensitivity(data, "death", -10, reference=20, progress=False)
_ = SensitivityDisplay(analyses).plot()
