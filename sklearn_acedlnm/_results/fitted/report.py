"""What a fit records about itself. No outcome can be recovered from it."""

import math
from dataclasses import dataclass, field

from ..._saving.state import record


@record("block_report")
@dataclass
class BlockReport:
    """The degrees of freedom of one block of coefficients."""

    label: str
    edf: float
    max_df: int  # what it would have without its penalty
    can_grow: bool  # whether it is a penalized basis, whose size the user can raise
    rival_gap: float  # the lead in LAML over the best different w; infinite if none was found


@record("check")
@dataclass
class Check:
    """One model check. If it failed, ``advice`` says what was found and what to write instead.

    ``exposure`` names the exposure that it concerns, if it concerns only one. A fit saves no
    advice, whose length would depend on the data. `all_checks` writes it from ``statistics``,
    which have the same keys whatever was found, and from the model's own ``words``.
    """

    name: str
    passed: bool
    advice: str = ""
    exposure: str | None = None
    pvalue: float = math.nan
    statistics: dict[str, float] = field(default_factory=dict)
    words: dict[str, str] = field(default_factory=dict)


@record("fit_report")
@dataclass
class Report:
    """Counts, measures of fit and notes. ``theta`` is None for a family that has none."""

    n_samples: int
    left_out: dict[str, int]  # the number of rows, by cause
    weighted: bool  # whether any row has a weight other than one
    theta: float | None
    scale: float
    loglik: float
    aic: float
    laml: float
    edf: float
    converged: bool
    n_iter: int  # steps on the smoothing parameters, from the best start
    n_hessians: int
    blocks: list[BlockReport]
    notes: list[str]
    checks: list[Check] = field(default_factory=list)
    # Settings that change the numbers, for ``describe()``. Older saved fits do not know them.
    theta_is_fixed: bool | None = None
    fixed_smoothing: dict[str, float] = field(default_factory=dict)  # by the penalty's name
    paper: bool = False  # whether LAML was the published criterion to the letter
    step: str | None = None  # the length of one lag, such as "1 day"
    series: list[str] = field(default_factory=list)  # the columns that tell series apart
    # Of a cohort. The people are unknown if no column names them.
    n_people: int | None = None
    n_events: int | None = None
    poisson_loglik: float = math.nan  # at the fitted means of a quasi-Poisson model, for its QAIC
    # Whether burdens get limits free of draws and of unchanged rows. A fit that was saved before
    # format 5 keeps the limits that it had, and its test of a modifier.
    exact_burdens: bool = False

    def qaic(self, scale: float) -> float:
        """Return -2 Poisson log-likelihood + 2 scale edf (Peng, Dominici and Louis 2006)."""
        return -2 * self.poisson_loglik + 2 * scale * self.edf
