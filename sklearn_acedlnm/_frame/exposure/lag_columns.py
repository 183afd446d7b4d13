"""The names of generated columns, through which the steps of a pipeline understand each other.

For an exposure "o3" with ``max_lag=14``, they are:

- o3__lag0of14 to o3__lag14of14, the exposure at each lag;
- o3__sample0of105 and so on, only if it is sampled more finely than the rows, here 7 times a step;
- o3__edge0of4 to o3__edge3of4, the spline and its curvature at both ends of the window;
- o3__complete or o3__causal_complete, which is 1 if the whole window is known;
- o3__lead1of3 to o3__lead3of3, the exposure at later steps, only with ``max_lead=3``;
- o3__integral0of20 and so on, once `LagIntegralTransformer` has added them.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ..._saving.state import record
from ..._splines import N_EDGES

_LAG_ZERO = re.compile(r"(.*)__lag0of(\d{1,5})$", re.DOTALL)
_COUNTED = re.compile(r"(.*)__(sample0|integral0|lead1)of(\d{1,5})$", re.DOTALL)
_GENERATED = re.compile(r"_(lag|edge|sample)\d+of\d", re.IGNORECASE)


@record("lag_columns")
@dataclass
class LagColumns:
    """The columns of one exposure.

    ``per_step`` samples lie in each step; where there are several, a lag's value is their mean.
    ``n_integrals`` is zero until the integrals have been added.
    """

    exposure: str
    max_lag: int
    per_step: int = 1
    causal: bool = False
    n_integrals: int = 0
    n_leads: int = 0

    def _numbered(self, kind: str, count: int, of: int) -> list[str]:
        return [f"{self.exposure}__{kind}{i}of{of}" for i in range(count)]

    @property
    def n_lags(self) -> int:
        return self.max_lag + 1

    @property
    def n_samples(self) -> int:
        return self.n_lags * self.per_step

    @property
    def lags(self) -> list[str]:
        return self._numbered("lag", self.n_lags, self.max_lag)

    @property
    def leads(self) -> list[str]:
        return self._numbered("lead", self.n_leads + 1, self.n_leads)[1:]

    @property
    def spline(self) -> list[str]:
        """Return the columns that, with the lags, pin the spline: finer samples and edges."""
        edges = self._numbered("edge", N_EDGES, N_EDGES)
        if self.per_step == 1:
            return edges
        return self._numbered("sample", self.n_samples, self.n_samples) + edges

    @property
    def pinning(self) -> list[str]:
        """Return the samples and edges. With one sample a step, the lags are the samples."""
        return self.lags + self.spline if self.per_step == 1 else self.spline

    @property
    def complete(self) -> str:
        suffix = "causal_complete" if self.causal else "complete"
        return f"{self.exposure}__{suffix}"

    @property
    def integrals(self) -> list[str]:
        return self._numbered("integral", self.n_integrals, self.n_integrals)

    @property
    def window(self) -> list[str]:
        """Return what the interpolator adds."""
        return [*self.lags, *self.spline, self.complete, *self.leads]


def find_lag_columns(names: Sequence[str]) -> list[LagColumns]:
    """Return each exposure's columns, sorted by name. A lone look-alike is an ordinary column."""
    present = set(names)
    counts = {}  # of each exposure's samples, integrals and leads
    for match in filter(None, map(_COUNTED.match, names)):
        exposure, kind, count = match.groups()
        counts[exposure, kind] = int(count)
    found = []
    for match in filter(None, map(_LAG_ZERO.match, names)):
        exposure, max_lag = match[1], int(match[2])
        columns = LagColumns(
            exposure,
            max_lag,
            per_step=max(counts.get((exposure, "sample0"), 0) // (max_lag + 1), 1),
            causal=f"{exposure}__causal_complete" in present,
            n_integrals=counts.get((exposure, "integral0"), 0),
            n_leads=counts.get((exposure, "lead1"), 0),
        )
        if not present.issuperset(columns.integrals):
            columns.n_integrals = 0
        absent = [name for name in columns.window if name not in present]
        if not absent:
            found.append(columns)
        elif max_lag > 0 and present.issuperset(columns.lags):
            raise ValueError(
                f"The lag columns of {exposure!r} lack {absent[0]!r}. Keep every column that "
                "ExposureSplineInterpolator adds."
            )
    _refuse_renamed(names, found)
    return sorted(found, key=lambda columns: columns.exposure)


def _refuse_renamed(names: Sequence[str], found: list[LagColumns]) -> None:
    """Refuse leftovers of a window whose names were changed, which would pass as covariates."""
    claimed = {name for columns in found for name in columns.window + columns.integrals}
    unclaimed = [name for name in names if name not in claimed]
    stray = list(filter(None, map(_GENERATED.search, unclaimed)))
    # A user's own columns may be named like lags, but hardly like edges, and so many of them.
    if any(match[1].lower() == "edge" for match in stray) and len(stray) > N_EDGES:
        raise ValueError(
            f"{stray[0].string!r} and {len(stray) - 1} more look like lag columns that were "
            "renamed or dropped in part. Keep every column that ExposureSplineInterpolator adds, "
            "with its name unchanged."
        )
