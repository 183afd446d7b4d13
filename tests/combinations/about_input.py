"""Untidy input, which must change nothing or be named; and exposures from monitors.

An invariant that fits again takes one seed in `TURNS`, so that together they cost one fit.
"""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from combination_invariants import LABELLED, assert_same_fit, assert_sound, headline
from combination_questions import Fitted
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import sklearn_acedlnm as ace
from sklearn_acedlnm import plotting, reshape

TURNS = 5
NA_OF_R = np.array([0x7FF00000000007A2], np.uint64).view(float)[0]


def said(call):
    """Return the text of a call's warnings. It may refuse its input after them."""
    with warnings.catch_warnings(record=True) as caught, suppress(ValueError):
        warnings.simplefilter("always", UserWarning)
        call()
    return " ".join(str(each.message) for each in caught)


def respelled(data, columns):
    return data.assign(**{c: " " + data[c].str.upper() for c in data.columns.intersection(columns)})


def series_columns(f):
    return ["site", "g"] + ["person"] * (f.case.family == "cox")


def calibrator_of(f, data):
    """Return a fitted calibrator of two noisy monitors of x, and the table with their readings."""
    errors = np.random.default_rng(f.case.seed).normal(0, 2, (2, len(data)))
    data = data.assign(a=data["x"] + errors[0], b=data["x"] + 3 + errors[1]).drop(columns="x")
    return ace.ExposureCalibrator(["a", "b"], "t", "x", group=["site", "g"]).fit(data), data


def calibration_figure(f):
    calibrator, data = calibrator_of(f, f.data.query("site == 'A' and g == 'old'"))
    plt.close(plotting.CalibrationDisplay.from_estimator(calibrator, data).figure_)
    return calibrator.describe()


def later_tables_may_spell_labels_otherwise(f):
    if f.case.is_pooled:
        return
    other = Fitted(f.case, f.model, respelled(f.data, LABELLED), f.weighted)
    assert_allclose(other.last.predict(other.X), f.last.predict(f.X))


def a_record_may_spell_labels_and_missing_values_otherwise(f):
    if f.case.seed % TURNS != 0 or f.case.is_pooled:
        return
    data = f.data.assign(**{c: np.where(f.data[c].isna(), NA_OF_R, f.data[c]) for c in "xyz"})
    series = respelled(data.drop(columns="y"), series_columns(f))
    assert_same_fit(f, Fitted.of(f.case, data, f.weighted, series=series))


def slips_in_values_and_labels_are_named(f):
    if f.case.seed % TURNS != 1:
        return
    data = f.data.copy()
    data.loc[data.index[::97], "x"] = (6 * data["x"] - 999) / 7
    column = "site" if f.case.is_pooled else "g" if f.case.grouped else None
    if column == "g" and f.case.family == "cox":  # its groups are people, and it may not read g
        column = "person"
    if column:
        is_late = data.groupby(column)["t"].rank(pct=True) > 0.5
        data[column] = data[column].mask(is_late, data[column] + " ")
    text = said(lambda: Fitted.of(f.case, data, f.weighted))
    assert "far from its others" in text, text
    assert not column or f"{column!r} has labels that differ" in text, text


def a_calibrated_exposure_has_every_interval(f):
    if f.case.seed % TURNS != 2 or f.case.family == "cox":
        return
    calibrator, data = calibrator_of(f, f.data)
    other = Fitted.of(f.case, calibrator.transform(data), f.weighted)
    assert_sound(pd.DataFrame(headline(other), columns=["estimate", "lower", "upper"]))


def episodes_share_out_a_burden(f):
    if f.case.is_pipeline:  # whose steps pass on only the columns of the fit
        return
    data = reshape.episodes(f.data, "x", "t", "80%", by=series_columns(f))
    marked = Fitted(f.case, f.model, data, f.weighted)
    waves = marked.attributable(f.low, by="episode")["estimate"]
    assert_allclose(waves.sum(), marked.attributable(f.low, by="in_episode")["estimate"][1], 1e-6)


def one_series_of_counts(f):
    """Return the first series with its cases, if it is daily."""
    if f.case.step == "day" and f.case.family in ("poisson", "negbin", "quasipoisson"):
        return f.data.query("site == 'A' and g == 'old' and y > 0")[["t", "x", "y"]]
    return None


def a_list_of_cases_and_their_counts_agree(f):
    days = one_series_of_counts(f)
    if f.case.seed % TURNS != 3 or days is None:
        return
    cases = days.loc[days.index.repeat(days["y"]), ["t"]]
    span = (None, days["t"].iloc[-1])
    weeks = reshape.count_cases(cases, "t", step="week", span=span)["cases"]
    assert np.isnan(weeks.iloc[-1]) == (span[1].day_name() != "Sunday"), "a short week"

    terms = {"exposure": ace.DistributedLag("x", 1), "terms": [ace.Strata("stratum")]}
    model = ace.LagModel(time="t", family="binomial", series=days, adjust=None, **terms)
    expected = model.fit(reshape.referent_days(cases, "t"), "case").rate_ratio(*f.pair)
    short = reshape.referent_days(days[["t", "y"]], "t")
    found = model.fit(short, "case", short["y"]).rate_ratio(*f.pair)
    assert_allclose(found["estimate"], expected["estimate"], 1e-3)


def a_coarser_record_is_not_taken_for_doses(f):
    if f.case.seed % TURNS != 4 or f.case.step != "day" or f.case.is_pooled:
        return
    if f.case.estimator == "GAMRegressor":  # its single lag uses the days that have it
        return
    series = f.raw[f.raw["t"].dt.day_of_week == 0]
    try:
        Fitted.of(f.case, f.data, f.weighted, series=series)
    except ValueError as refusal:
        assert "one step in 7" in str(refusal) and "absent" not in str(refusal), refusal
    else:
        raise AssertionError("a weekly record gave daily histories")


COSTLY = {"CalibrationDisplay": calibration_figure}
REFUSALS = [(["CalibrationDisplay"], lambda case: case.family == "cox")]  # people share no series
INVARIANTS = [
    later_tables_may_spell_labels_otherwise,
    a_record_may_spell_labels_and_missing_values_otherwise,
    slips_in_values_and_labels_are_named,
    a_calibrated_exposure_has_every_interval,
    episodes_share_out_a_burden,
    a_list_of_cases_and_their_counts_agree,
    a_coarser_record_is_not_taken_for_doses,
]
