import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import settings

from helpers import make_city, make_pipe

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and R results that sits beside the checkout."""
    if not (SHARED / "reference").is_dir():
        reason = "needs the reference data in ../shared"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return SHARED


@pytest.fixture(scope="session")
def chicago(shared):
    return pd.read_csv(shared / "data" / "chicago.csv", parse_dates=["date"])


@pytest.fixture
def city():
    return make_city()


@pytest.fixture(scope="session")
def fitted():
    """An ACE-DLNM pipeline on `make_city`, which no test may change."""
    return make_pipe().fit(*make_city())
