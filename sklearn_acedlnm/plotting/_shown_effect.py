"""Which effect of a study of many sites a panel shows, and what it compares."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._common.aliases import Array, Label
from .._estimators import PooledEstimator, TwoStageModel
from .._pooling.first_stage import percentiles_of
from .._pooling.results import StudyResults
from .._results.fitted import Effect, EffectResults, ModifierChoice, levels_of
from .._results.reporting import Naming, comparison, is_event
from ._models import modifier_values, usual_modifier_values
from ._types import Reference, WhichExposure

# Beyond this many sites, what costs a result for each is cut down: it would take over ten seconds,
# and the lines could not be told apart.
MANY_SITES = 500


class UsualComparison(NamedTuple):
    """Two exposures, in the units of the pooled curve."""

    value: float
    reference: float
    reference_name: str


@dataclass(frozen=True)
class ShownEffect:
    """An exposure's effect at one level of ``by``, and one value of its modifier."""

    estimator: PooledEstimator
    exposure: WhichExposure
    group: Label | None
    modifier: ModifierChoice

    @classmethod
    def of(
        cls,
        estimator: object,
        exposure: WhichExposure,
        group: Label | None,
        modifier: ModifierChoice,
    ) -> Self:
        if not isinstance(estimator, PooledEstimator):
            raise ValueError(
                "This display draws the sites of a TwoStageModel or a SmallAreaModel; got a "
                f"{type(estimator).__name__}. For one fit, use OverviewDisplay."
            )
        return cls(estimator, exposure, group, modifier)

    @property
    def arguments(self) -> dict[str, Any]:
        """What picks this effect in a result."""
        return {"exposure": self.exposure, "group": self.group, "modifier": self.modifier}

    @cached_property
    def answers(self) -> StudyResults:
        return self.estimator._answers().about(self.arguments)

    @property
    def name(self) -> str:
        return self.answers.pooled_names(self.exposure)[0]

    @property
    def in_percentiles(self) -> bool:
        return self.answers.study.percentile

    @property
    def is_event(self) -> bool:
        return is_event(self.at(None)[1].quantiles) and not self.in_percentiles

    def sample_of_sites(self, size: int) -> list[Label]:
        """Return at most this many sites, spread evenly over their order.

        A two-stage study keeps all, since programs look up any site in its figures' attributes.
        """
        sites = self.estimator.sites_
        if isinstance(self.estimator, TwoStageModel):
            return list(sites)
        return [
            sites[k]
            for k in np.linspace(0, len(sites) - 1, min(size, len(sites))).round().astype(int)
        ]

    def quantiles(self, site: Label | None) -> Array:
        """Return the exposure's quantiles at a site, or with None the pooled ones."""
        return self.answers.quantiles(site, self.exposure)

    def at(self, site: Label | None) -> tuple[EffectResults, Effect]:
        """Return the view of a site, or with None the pooled one, and the effect in it."""
        view = self.answers.view(site)
        terms = view.terms_of(self.name)
        if self.group is None and (by := levels_of(terms)) is not None:
            raise ValueError(f"This panel shows one level of {by.name!r}. Choose it with group=.")
        return view, view.effect(terms, self.group, self.modifier)

    def strata(self, naming: Naming) -> dict[str, Self]:
        """Return, by title, each level and the modifier's low and high value, unless given."""
        terms = self.answers.view(None).terms_of(self.name)
        levels: dict[str, Label | None] = {"": self.group}
        if self.group is None and (by := levels_of(terms)) is not None:
            levels = {f"{naming.name(by.name)} {level}": level for level in by.levels}
        values: dict[str, ModifierChoice] = {"": self.modifier}
        if self.modifier is None and (ends := usual_modifier_values(terms)) is not None:
            values = dict(modifier_values(terms, ends, naming).by_label)
        return {
            ", ".join(filter(None, (of_level, of_value))): replace(
                self, group=level, modifier=value
            )
            for of_level, level in levels.items()
            for of_value, value in values.items()
        }

    def usual_comparison(self) -> UsualComparison:
        """Return the summary's last value, its reference and the reference's name."""
        values, reference, name = comparison(*self.at(None))
        both = [values[-1], reference]
        if self.in_percentiles:
            both = list(percentiles_of(np.array(both), self.quantiles(None)))
        return UsualComparison(both[0], both[1], name)

    def reference(self, given: Reference | None) -> tuple[float, str]:
        """Return one reference for all sites, as the pooled curve settles it, and its name."""
        if given is None:
            return self.usual_comparison()[1:]
        self.at(None)  # refuses a term with ``by`` and no level
        curve = self.estimator.sustained_response(reference=given, **self.arguments)
        name = "minimum risk" if isinstance(given, str | pd.DataFrame) else ""
        return curve.attrs["reference"], name
