"""Heat waves and cold spells, against a plain loop."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_acedlnm.reshape import episodes

DAYS = pd.DataFrame(
    {"date": pd.date_range("2020-07-01", periods=6), "temp": [30, 31, 20, 32, 33, 34]}
)


@pytest.mark.filterwarnings("ignore:'temp' (is missing|has no episode)")
@settings(max_examples=12)
@given(st.integers(0, 1000), st.integers(1, 3), st.booleans())
def test_runs_stay_within_a_site_and_never_cross_a_gap(seed, min_length, is_cold):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"site": np.repeat(["a", "b"], 40), "day": np.tile(np.arange(40), 2)})
    data["temp"] = np.where(rng.random(80) < 0.1, np.nan, rng.integers(0, 9, 80) + data.index // 40)
    data = data.sample(frac=0.85, random_state=seed)
    side = {"below" if is_cold else "above": "50%"}
    found = episodes(data, "temp", "day", min_length=min_length, by="site", **side)
    pd.testing.assert_frame_equal(found[data.columns], data)
    for site, rows in found.groupby("site"):
        excess = (rows["temp"] - rows["temp"].median()) * (-1 if is_cold else 1)
        beyond = set(rows["day"][excess >= 0])
        for row in rows.itertuples():
            first = last = row.day
            while first - 1 in beyond:
                first -= 1
            while last + 1 in beyond:
                last += 1
            if row.day in beyond and last - first + 1 >= min_length:
                assert row[-3:] == (1, f"{site} {first}", row.day - first + 1)
            else:
                assert row.in_episode == row.episode_day == 0 and pd.isna(row.episode)


def test_a_percentile_written_as_a_share_is_named():
    for above in (0.975, "0.975%"):
        with pytest.warns(UserWarning, match=r'marks most rows.*above="97.5%"'):
            episodes(DAYS, "temp", "date", above)
    episodes(DAYS, "temp", "date", 30)
    episodes(DAYS.assign(temp=DAYS["temp"] / 100), "temp", "date", 0.325)


def test_an_episode_is_named_for_its_first_day():
    found = episodes(DAYS.assign(date=DAYS["date"].dt.strftime("%d %b %Y")), "temp", "date", 30)
    assert found["episode"].value_counts().to_dict() == {"2020-07-04": 3, "2020-07-01": 2}


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DAYS, {}, "one of above= and below="),
        (DAYS, {"above": "30"}, "a number, or a percentile"),
        (DAYS.assign(episode=1), {"above": 30}, "makes a column 'episode'"),
        (pd.concat([DAYS, DAYS]), {"above": 30}, "duplicate times.*by="),
    ],
)
def test_bad_input_is_explained(data, options, message):
    with pytest.raises(ValueError, match=message):
        episodes(data, "temp", "date", **options)
