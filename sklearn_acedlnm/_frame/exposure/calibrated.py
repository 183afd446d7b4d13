"""What `ExposureCalibrator` tells the steps after it, in the ``attrs`` of its output."""

from contextlib import suppress
from typing import TypedDict

import numpy as np

from ..grid import Timeline
from ..table import Table

CALIBRATION_ATTRIBUTE = "sklearn_acedlnm.calibration"  # holds a note for each calibrated column


class CalibrationNote(TypedDict):
    """How one exposure was calibrated."""

    columns: list[str]  # the readings and the standard deviation, which are no covariates
    group: list[str]  # the columns that tell sites apart
    sites: list[list[str]]  # as the ``levels`` of a `Timeline`
    errors: list[float]  # for each site, the relative standard error that it gives to an effect


def calibration_notes(X: object) -> dict[str, CalibrationNote]:
    """Return the notes of a frame, by exposure. Other kinds of table have none."""
    return dict(getattr(X, "attrs", {}).get(CALIBRATION_ATTRIBUTE, {}))


def calibration_columns(table: Table) -> list[str]:
    """Return the columns that calibrated exposures stand for. To adjust for them would be wrong."""
    return [name for note in calibration_notes(table.frame).values() for name in note["columns"]]


def calibration_error(table: Table, exposure: str) -> float | None:
    """Return the relative standard error that its calibration gives to an exposure's effect.

    That is None if it was not calibrated. The errors of sites are independent, and so average out.
    """
    note = calibration_notes(table.frame).get(exposure)
    if note is None:
        return None
    errors = np.array(note["errors"])
    with suppress(ValueError):  # the table may be one site's, without its name
        sites, _ = Timeline("order", "", note["group"], note["sites"]).groups(table)
        n_rows = np.bincount(sites, minlength=len(errors))[: len(errors)]
        if n_rows.any():
            return float(np.linalg.norm(errors * n_rows / n_rows.sum()))
    return float(errors.mean())
