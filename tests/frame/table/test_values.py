"""Codes for missing values, and numbers that come as text."""

import numpy as np
import pandas as pd
import pytest

from sklearn_acedlnm._frame.table import (
    as_numbers,
    as_table,
    as_vector,
    measurement_notes,
    missing_code_notes,
    numbers_unless_labels,
)

RNG = np.random.default_rng(0)
COUNTS, TEMPERATURE = RNG.poisson(110, 500).astype(float), RNG.normal(10, 10, 500).round(1)
SKEWED, RAIN = np.rint(RNG.lognormal(5, 1, 500)), RNG.gamma(1, 5, 500) * (RNG.random(500) < 0.04)


@pytest.mark.parametrize(
    ("values", "code"),
    [
        *((COUNTS, code) for code in (999, 9999, 8888, -9, -99)),
        *((TEMPERATURE, code) for code in (99, 99.9, -99.9, 999.9, -999, -9999, -32768, 1e20)),
        (TEMPERATURE, np.float32(999.9)),
        (SKEWED, -99),
        (SKEWED, 999),
        (RAIN, 99.99),
        (np.ones(500), 9999),
    ],
)
def test_a_code_is_named_with_its_rows(values, code):
    values = values.copy()
    values[50::100] = code
    (note,) = missing_code_notes(values, "'x'")
    assert f"'x' holds {code:.7g} in 5 rows (positions 50, 150, 250, 350, 450)" in note


@pytest.mark.parametrize(
    "values",
    [
        np.r_[COUNTS, 411],
        np.r_[SKEWED, 999, 99],
        np.r_[np.rint(TEMPERATURE).clip(0), -1],
        np.minimum(np.rint(RNG.normal(85, 10, 500)), 99),
        RNG.integers(-1, 2, 500),
        np.arange(-20, 1000),
    ],
)
def test_a_true_value_is_no_code(values):
    assert missing_code_notes(values.astype(float), "'x'") == []


def test_the_real_series_hold_no_codes(shared):
    for path in (shared / "data").glob("[cw]*.csv"):
        for name, column in pd.read_csv(path).select_dtypes("number").items():
            assert measurement_notes(column.to_numpy(float), name) == []


@pytest.mark.parametrize(
    ("cells", "remedy"),
    [
        (["0,5", "1,5", "2"], "decimal"),
        (["1,234.5", "987.0"], "thousands"),
        (["1 234", "987"], "thousands"),
        (["<5", "5", "6", "9"], "suppressed"),
        (["0", "1", "."], "NaN"),
        (["n/a", *map(str, range(12))], "NaN"),
        ([f"{k / 2} mm" for k in range(30)], "unit"),
        ([f"{k}%" for k in range(30)], "unit"),
    ],
)
def test_numbers_as_text_never_pass_for_labels(cells, remedy):
    with pytest.raises(ValueError, match=remedy):
        numbers_unless_labels(pd.Series(cells * 5), "x")


@pytest.mark.parametrize(
    "cells",
    [["<65", ">=65"], ["<1", "1-4", "65+"], ["1", "2", "3", "4+"], ["M", "F"], ["1st", "2nd"]],
)
def test_labels_with_digits_stay_labels(cells):
    assert numbers_unless_labels(pd.Series(cells * 5), "x") is None


@pytest.mark.parametrize("cell", ["<5", "≤ 10", "*", "Suppressed", "1-4", "<LOD"])
def test_nan_is_not_advised_for_suppressed_counts(cell):
    with pytest.raises(ValueError, match="suppressed") as caught:
        as_numbers(pd.Series(["7", cell]), "y")
    assert "NaN" not in str(caught.value)


def test_a_typeset_minus_and_a_mask_are_read():
    assert as_numbers(pd.Series(["−1.5"]), "x") == -1.5
    masked = np.ma.masked_equal([1, -999], -999)
    table = as_table(masked[:, None], "X")
    assert np.isnan([as_vector(masked, "y", table)[1], table.matrix(["x0"])[1, 0]]).all()


@pytest.mark.parametrize(
    ("values", "code"),
    [
        *((RNG.normal(70, 8, 500), code) for code in (-99999, -999, 9999)),
        (RNG.lognormal(2, 0.5, 500), 99999),
        (RNG.normal(0, 3, 500), 7 * 273.15),
    ],
)
def test_a_code_inside_a_weekly_mean_is_named_with_its_rows(values, code):
    assert measurement_notes(values, "'x'") == []
    values[[50, 150]] = (6 * values[[50, 150]] + code) / 7
    values[250] = (5 * values[250] + 2 * code) / 7
    (note,) = measurement_notes(values, "'x'")
    assert f"{values[250]:.6g} in 3 rows (positions 50, 150, 250)" in note


def test_smoke_and_storms_are_not_far_values():
    filled = np.r_[RNG.lognormal(2.5, 0.6, 100), np.full(300, 20.0), 20.01]
    for values in (
        np.r_[RNG.lognormal(2, 0.6, 500), 250],
        np.r_[RAIN, 90],
        np.r_[COUNTS, 0],
        filled,
    ):
        assert measurement_notes(values, "'x'") == []


def test_the_missing_value_of_r_becomes_an_ordinary_nan():
    values = np.ones((3, 2))
    values.view(np.uint64)[1] = 0x7FF00000000007A2
    table = as_table(pd.DataFrame(values, columns=["a", "b"]), "")
    for read in (table.matrix(["a"]), table.matrix(["a", "b"])):
        assert np.isnan(read + 1).any(axis=1).tolist() == [False, True, False]  # with no warning
