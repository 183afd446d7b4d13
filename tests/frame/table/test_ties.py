"""The shortcuts for long columns give what the plain functions do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sklearn_acedlnm._frame.exposure import Rows, categories_of, following
from sklearn_acedlnm._frame.table import as_table, distinct_values, once_per_value, sorted_values

DRAWS = np.random.default_rng(0).normal(size=9000)
TIED = DRAWS.round(1)


@pytest.mark.parametrize("values", [DRAWS, TIED, TIED[:50], np.where(TIED > 2, np.nan, TIED)])
def test_the_shortcuts_agree_with_numpy(values):
    def powers(x):
        return np.column_stack([x, x**2])

    assert_array_equal(sorted_values(values), np.sort(values))
    assert_array_equal(once_per_value(powers, values), powers(values))
    distinct, codes = distinct_values(values)
    assert_array_equal(distinct, np.unique(values))
    assert_array_equal(distinct[codes], values)


def test_the_following_row_is_found_in_any_order():
    assert following(np.array([1, 2, 4, 5, 9])).tolist() == [1, -1, 3, -1, -1]
    assert following(np.array([5, 2, 4, 1, 9])).tolist() == [-1, -1, 0, 1, -1]


def test_each_subset_of_rows_has_its_own_levels():
    rows = Rows(as_table(pd.DataFrame({"a": list("xyzx"), "b": [1, 1, 2, 2]}), "test"))
    first = rows[np.arange(3)]
    subsets = [first, first[np.arange(2)], first.everything, rows[np.array([3])]]
    assert ["".join(categories_of(r, "a", "").levels) for r in subsets] == ["xyz", "xy", "xyz", "x"]
    codes = [categories_of(r, ["a", "b"], "").read(rows).tolist() for r in subsets]
    assert codes == [[0, 1, 2, -2], [0, 1, -2, -2], [0, 2, 3, 1], [-2, -2, -2, 0]]


def test_a_level_of_the_index_is_read_beside_columns():
    frame = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0], "c": [5.0, 6.0]}).set_index("a")
    assert as_table(frame, "test").matrix(["a", "b"]).tolist() == [[1, 3], [2, 4]]
