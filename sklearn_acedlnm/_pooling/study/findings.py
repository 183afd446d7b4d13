"""All that is saved of a pooled study."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from ..._common.aliases import Array, Column, Label
from ..._saving.state import record
from ..._terms import LagTerm
from ..common_basis import CommonForms
from ..first_stage import Notes
from ..meta_regression import Heterogeneity, Moderators
from ..second_stage import CurveTests, JointEffect, PooledEffect


@record("pooled_exposure")
@dataclass
class PooledExposure:
    """What a study has of one exposure. See `TwoStageStudy` and `PooledEffect` for the fields."""

    exposure: Column | None
    common: CommonForms
    centres: Array
    ranges: Array
    quantiles: Array | None
    heterogeneity: Heterogeneity
    tests: CurveTests | None


@record("two_stage_study")
@dataclass
class TwoStageStudy:
    """A finished analysis. All that is by site is in the order of ``sites``.

    Attributes
    ----------
    sites : list
        The sites that were pooled.
    exposure : column name or None
        The first exposure, as the user named it. Only the last three fields speak of others.
    common : CommonForms
        The forms in which it was pooled.
    form_reason : str
        Why those were its terms.
    moderators : Moderators
        The coding of the moderators.
    effect : PooledEffect
        The result of the second stage.
    centres, ranges : ndarray of shapes (n_sites, n_columns) and (n_sites, n_forms, 2)
        The ``centre`` and ``ranges`` of each `SiteRefit`.
    notes : Notes
        The warnings of the fit.
    seed : int
        The seed of all draws.
    cluster : str or None
        The column that groups the sites.
    quantiles : ndarray of shape (n_sites + 1, n_levels), or None
        On the percentile scale, those at `FINE_LEVELS`: of each site, and then of the average one.
    other_form : TwoStageStudy or None
        For a bare column, the same study with the `Ace` or the surface that was not chosen.
    other_share : float
        Its share in the intervals.
    others : list of PooledExposure
        The other exposures that were pooled.
    joint : PooledEffect or None
        The second stage of all exposures in one model, if there are several.
    joint_failure : str or None
        Why that could not be fitted.
    """

    sites: list[Label]
    exposure: Column | None
    common: CommonForms
    form_reason: str
    moderators: Moderators
    effect: PooledEffect
    centres: Array
    ranges: Array
    notes: Notes
    seed: int
    cluster: str | None = None
    quantiles: Array | None = None
    other_form: "TwoStageStudy | None" = None
    other_share: float = 0.0
    others: list[PooledExposure] = field(default_factory=list)
    joint: PooledEffect | None = None
    joint_failure: str | None = None

    # Whether the sites' failed checks have been raised. With no annotation this is no field, and
    # is not saved, so a study that is loaded raises them again.
    warned = False

    @cached_property
    def positions(self) -> dict[str, int]:
        """The position of each site, by its label as text."""
        return {str(site): position for position, site in enumerate(self.sites)}

    @property
    def requests(self) -> list[LagTerm]:
        return self.common.requests

    @property
    def percentile(self) -> bool:
        return self.common.scale.percentile

    @property
    def exposures(self) -> list[PooledExposure]:
        """The first exposure, and then the others."""
        own = self.exposure, self.common, self.centres, self.ranges, self.quantiles
        return [PooledExposure(*own, self.effect.heterogeneity, self.effect.tests), *self.others]

    @property
    def in_effect(self) -> list[PooledExposure]:
        """The exposures whose coefficients ``effect`` has, in its order."""
        return self.exposures if isinstance(self.effect, JointEffect) else self.exposures[:1]

    @cached_property
    def together(self) -> "TwoStageStudy":
        """The same study, with an ``effect`` of all exposures."""
        if self.joint is None:
            return self
        other = self.other_form.together if self.other_form and self.other_share else None
        return replace(
            self, effect=JointEffect.of(self.effect, self.joint), other_form=other, joint=None
        )
