"""What results read of a fitted study, whether its sites were fitted apart or together."""

from collections.abc import Mapping
from typing import Protocol

from ..._common.aliases import Array, Column, Label
from ..._terms import LagTerm
from ..meta_regression import Heterogeneity, Moderators
from ..second_stage import CurveTests


class SiteEffects(Protocol):
    """A second stage. See `PooledEffect`."""

    @property
    def design(self) -> Array: ...

    @property
    def heterogeneity(self) -> Heterogeneity: ...

    @property
    def tests(self) -> CurveTests | None: ...

    def variances_of_sums(self, gradients: Mapping[int, Array]) -> Array: ...


class Study(Protocol):
    """A fitted study. See `TwoStageStudy`."""

    @property
    def sites(self) -> list[Label]: ...

    @property
    def exposure(self) -> Column | None: ...

    @property
    def moderators(self) -> Moderators: ...

    @property
    def positions(self) -> dict[str, int]: ...

    @property
    def requests(self) -> list[LagTerm]: ...

    @property
    def percentile(self) -> bool: ...

    @property
    def effect(self) -> SiteEffects: ...

    @property
    def other_form(self) -> "Study | None": ...

    @property
    def other_share(self) -> float: ...
