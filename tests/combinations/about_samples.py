"""Questions and invariants of samples from the posterior."""

import numpy as np
from combination_questions import has_question
from numpy.testing import assert_allclose

RESULTS = {
    "sample_y": lambda f: f.last.sample_y(f.X, 5),
    "sample_y, observed": lambda f: f.last.sample_y(f.X, 5, "observation", **f.weight),
}


def samples_are_the_same_in_every_call(f):
    if has_question(f, "sample_y"):
        samples = f.last.sample_y(f.X, 6)
        assert samples.shape == (len(f.data), 6) and not np.isnan(samples).any()
        assert_allclose(f.last.sample_y(f.X, 2), samples[:, :2], 1e-6)


INVARIANTS = [samples_are_the_same_in_every_call]
