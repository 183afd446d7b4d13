"""The rule by which an ascent stops in a known basin."""

import numpy as np

from sklearn_acedlnm._solver.search.basins import Basins, IterateTable, nears_maximum, was_visited

# Two lag terms, each after a coefficient that is no weight.
COEF = np.array([5.0, 1.0, 0.0, 7.0, 0.6, 0.8])
MIRRORED = np.array([0.0, -1.0, 0.0, 0.0, 0.6, 0.8])
SECOND_TURNED = np.array([5.0, 1.0, 0.0, 7.0, 1.0, 0.0])
TABLE = IterateTable(COEF[None], np.zeros((1, 2)), np.array([10.0]))
BASINS = Basins(TABLE, TABLE, np.array([1, 4]), np.array([3, 6]))


def test_a_place_was_visited_if_every_term_has_its_weights_and_smoothing():
    assert was_visited(BASINS, MIRRORED, np.array([0.5, -0.5]))
    assert not was_visited(BASINS, COEF, np.array([0.0, 1.0]))
    assert not was_visited(BASINS, SECOND_TURNED, np.zeros(2))


def test_an_ascent_nears_a_maximum_only_if_it_is_close_and_promises_no_more():
    assert nears_maximum(BASINS, MIRRORED, 9.0, 1.0)
    assert not nears_maximum(BASINS, COEF, 9.0, 2.0)
    assert not nears_maximum(BASINS, COEF, 0.0, 5.0)
    assert not nears_maximum(BASINS, SECOND_TURNED, 9.0, 1.0)
