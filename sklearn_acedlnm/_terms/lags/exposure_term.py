"""A fitted lag term: one form, at each level of ``by`` and along a modifier."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias, TypedDict

import numpy as np

from ..._common.aliases import Array
from ..._frame.exposure import Exposure, Rows, Window, quantiles
from ..._saving.state import record
from ..core.base import Estimates, Sample, Variable
from ..core.basis import BasisTerm, evaluate, level_rows
from ..core.blocks import Block, CurveBlock, LagBlock
from ..core.linearization import Linearization, total
from ..core.version import Version, repeated
from .form import SingleIndexForm
from .modifier import Modifier

# The values of a term's modifiers, by name: one for all rows, or one for each. Those that are not
# named are at their mean.
ModifierValues: TypeAlias = Mapping[str, Array | float]

# The most rows whose features are held at once. That bounds the memory, at 8 MB for 20 features,
# and leaves few enough batches for the loop over them to cost nothing.
_BATCH_ROWS = 50_000


def row_batches(positions: Array) -> list[Array]:
    """Split positions of rows into runs whose features can be held at once."""
    return np.array_split(positions, len(positions) // _BATCH_ROWS + 1)


def filled_features(
    features_of: Callable[[Window], Array], exposure: Exposure, rows: Rows
) -> tuple[Array, Array]:
    """Return the rows' features, and where the training mean had to stand in for history."""
    features = features_of(exposure.window(rows))
    unknown = np.isnan(features if features.ndim == 1 else features.sum(axis=1))
    if unknown.any():
        features = features.copy()
        features[unknown] = features_of(exposure.filled(rows[unknown]))
    return features, unknown


class Coverage(TypedDict):
    """What training held of one exposure, beyond which a result is an extrapolation."""

    window_range: tuple[float, float]
    level_quantiles: list[Array]
    level_window_ranges: list[tuple[float, float]]


@record("exposure_term")
@dataclass
class ExposureTerm(BasisTerm):
    """A fitted lag term, with what training saw of it. All levels of ``by`` share one `form`.

    Attributes
    ----------
    modifier, other_modifiers : Modifier or None, and list of Modifier
        The first and the rest of `modifiers`, as they are saved.
    cumulative_quantiles : list of ndarray
        For a `SingleIndexForm`, the quantiles of the cumulative exposure at each level.
    window_range : (float, float)
        The least and the greatest mean of the exposure over a window.
    mean : Linearization
        The term's weighted mean over the training rows.
    level_quantiles, level_window_ranges : list
        With ``by``, each level's quantiles of the exposure, and its own ``window_range``.
    """

    exposure: Exposure
    modifier: Modifier | None = None
    cumulative_quantiles: list[Array] = field(default_factory=list)
    window_range: tuple[float, float] = (-np.inf, np.inf)
    mean: Linearization = field(default_factory=lambda: Linearization.of(np.zeros(1)))
    level_quantiles: list[Array] = field(default_factory=list)
    level_window_ranges: list[tuple[float, float]] = field(default_factory=list)
    other_modifiers: list[Modifier] = field(default_factory=list)

    @property
    def form(self) -> Any:
        return self.bases[0]

    @property
    def modifiers(self) -> list[Modifier]:
        return [] if self.modifier is None else [self.modifier, *self.other_modifiers]

    def modified_by(self, modifiers: list[Modifier]) -> Self:
        """Return the term with these `modifiers`."""
        return replace(self, modifier=next(iter(modifiers), None), other_modifiers=modifiers[1:])

    @property
    def variables(self) -> list[Variable]:
        by = [] if self.by is None else [self.by]
        return [*by, *(modifier.variable for modifier in self.modifiers)]

    @property
    def exposures(self) -> list[Exposure]:
        """The exposures whose effect the term is: one, or those of a `Mixture`."""
        return [self.exposure]

    @property
    def reads(self) -> set[str]:
        return super().reads | {exposure.name for exposure in self.exposures}

    def about(self, name: str) -> Self:
        """Return the term with this one of its `exposures` as ``exposure``.

        Its form then takes the histories of that one alone, and holds the others at their mean.
        """
        return self

    def main_labels(self, level: int) -> list[str]:
        """Return the labels of a level's blocks, such as "w(o3)" and "f(o3)[north]"."""
        labels = [f"{symbol}({self.name})" for symbol in self.form.symbols]
        n_shared = self.form.shared_blocks()
        return labels[:n_shared] + [label + self._suffix(level) for label in labels[n_shared:]]

    def change_labels(self, modifier: Modifier, level: int) -> list[str]:
        """Return the labels of the blocks that hold the change along a modifier.

        Together they have a copy of the last main block for each of the modifier's functions.
        """
        label = f"{self.main_labels(level)[-1]}:{modifier.name}"
        n_blocks = len(self._function_runs(modifier))
        if n_blocks == 1:
            return [label]
        if not modifier.has_bends:
            return [f"{label}[{k + 1}]" for k in range(n_blocks)]
        if self.form.is_linear():
            return [label, f"{label}[bends]"]
        return [label, *(f"{label}[bend {k}]" for k in range(1, n_blocks))]

    def _function_runs(self, modifier: Modifier) -> list[slice]:
        """Return the modifier's functions in each block; bends share one if they can."""
        if modifier.has_bends and self.form.is_linear():
            return [slice(1), slice(1, None)]
        return [slice(k, k + 1) for k in range(modifier.n_functions)]

    def labels(self, level: int) -> list[str]:
        changes = [label for each in self.modifiers for label in self.change_labels(each, level)]
        return self.main_labels(level) + changes

    def copies(self, modifier: Modifier, level: int) -> list[Array]:
        """Return the positions of the coefficients of each g_k of a `Modifier`."""
        shared = [self.index([label]) for label in self.main_labels(level)[:-1]]  # an `Ace`'s w
        copies = np.split(self.index(self.change_labels(modifier, level)), modifier.n_functions)
        return [np.concatenate([*shared, own]) for own in copies]

    def features(self, rows: Rows) -> tuple[Array, Array]:
        """Return the `filled_features` of the rows."""
        return filled_features(self.form.features, self.exposure, rows)

    def features_under(self, version: Version) -> Array:
        """Return the features of each case in a version of the data."""
        features = self._features_of(self.form.features, self.exposure, version)
        if not (n_leads := self.form.n_leads):
            return features
        parts = version.ahead(self.exposure, n_leads)[:, ::-1], features[:, n_leads:]
        return np.hstack([repeated(part, max(map(len, parts))) for part in parts])

    def _features_of(
        self, features_of: Callable[[Window], Array], exposure: Exposure, version: Version
    ) -> Array:
        if version.rows is not None and exposure.name not in version.histories:
            return filled_features(features_of, exposure, version.rows)[0]
        return features_of(version.window(exposure))

    def _form_blocks(self, rows: Rows) -> list[Block]:
        return self.form.training_blocks(self.exposure.window(rows))

    def blocks(self, rows: Rows) -> dict[str, Block]:
        # 1. The form gives its blocks for all rows, and modifiers add multiples of the last.
        templates = self._form_blocks(rows)
        last = templates[-1]
        for modifier in self.modifiers:
            functions = modifier.design(modifier.variable.read(rows))
            for k, run in enumerate(self._function_runs(modifier)):
                block = last.multiplied(functions[:, run])
                templates.append(block.shrunk_to_zero() if k and modifier.has_bends else block)

        # 2. Each level gets a copy that acts on its own rows, unless the levels share the block.
        levels = self._levels(rows)
        blocks: dict[str, Block] = {}
        for k, template in enumerate(templates):
            is_shared = k < self.form.shared_blocks()
            for code, level in enumerate(levels):
                labels = self.labels(code)
                if labels[k] in blocks:
                    continue
                block = replace(template, level=None if is_shared else level)
                if isinstance(block, CurveBlock):  # it must read this level's copy of w
                    weights = blocks[labels[0]]
                    assert isinstance(weights, LagBlock)
                    block.lag = weights
                blocks[labels[k]] = block
        return blocks

    def combine(
        self,
        part: Callable[[Array], Linearization],
        coef: Array,
        level: int,
        modifiers: ModifierValues,
    ) -> Linearization:
        """Apply ``part`` to a level's coefficients, and add the same of their modification."""
        index = self.index(self.main_labels(level))
        result = part(coef[index]).within(index)
        for modifier in self.modifiers:
            if modifier.name not in modifiers:
                continue
            functions = modifier.design(np.atleast_1d(modifiers[modifier.name])).T
            for index, z in zip(self.copies(modifier, level), functions, strict=True):
                result = result + part(coef[index]).within(index) * z
        return result

    def at(
        self,
        features: Array,
        coef: Array,
        level: int,
        modifiers: ModifierValues,
        derivatives: bool = True,
    ) -> Linearization:
        """Return the term for these features, at one level."""
        return self.combine(
            lambda own: evaluate(self.form, features, own, derivatives), coef, level, modifiers
        )

    def under(self, version: Version, coef: Array, derivatives: bool = True) -> Linearization:
        features = self.features_under(version)
        values = {modifier.name: modifier.under(version) for modifier in self.modifiers}
        values = {name: own for name, own in values.items() if not np.isnan(own).all()}
        size = version.n_cases(features, *values.values())

        def part(which: Array | slice, level: int) -> Linearization:
            def taken(cases: Array) -> Array:
                return cases if len(cases) == 1 else cases[which]

            own = {name: taken(each) for name, each in values.items()}
            effect = self.at(taken(features), coef, level, own, derivatives)
            n_cases = size if isinstance(which, slice) else len(which)
            return effect if len(effect) == n_cases else effect[np.zeros(n_cases, int)]

        if version.rows is None or self.by is None:
            return part(slice(None), version.level(self.by))
        return self.by_level(version.rows, part)

    def _level_effect(
        self, rows: Rows, coef: Array, level: int, derivatives: bool
    ) -> Linearization:
        values = {modifier.name: modifier.variable.read(rows) for modifier in self.modifiers}
        return self.at(self.features(rows)[0], coef, level, values, derivatives)

    def own(self, coef: Array, level: int) -> Array:
        """Return a level's coefficients, without those of the modifier."""
        return coef[self.index(self.main_labels(level))]

    def solved(self, estimates: Estimates, sample: Sample) -> Self:
        """Also record what results need of the training rows, which are not kept."""
        term = super().solved(estimates, sample)
        rows, coef, form = sample.rows, estimates.coef, self.form
        total_weight = sample.weight.sum()
        mean_parts = [self.mean]
        cumulative_quantiles = []
        for level, which in level_rows(self.codes(rows)):
            cumulative = []
            for batch in row_batches(which):
                features, _ = self.features(rows[batch])
                if isinstance(form, SingleIndexForm):
                    cumulative.append(form.cumulative(features, term.own(coef, level)))
                shares = sample.weight[batch] / total_weight
                mean_parts += term._mean_parts(rows[batch], features, shares, coef, level)
            if cumulative:
                cumulative = [np.concatenate(cumulative)]  # frees the parts, at the peak of memory
                cumulative_quantiles.append(quantiles(cumulative[0]))
        return replace(
            term,
            cumulative_quantiles=cumulative_quantiles,
            mean=total(mean_parts).merged(),
            **self._coverage(self.exposure, rows),
        )

    def _coverage(self, exposure: Exposure, rows: Rows) -> Coverage:
        ranges, level_quantiles = [], []
        for _, which in level_rows(self.codes(rows)):
            windows = (exposure.window(rows[batch]) for batch in row_batches(which))
            means = np.concatenate([self.form.window_means(window) for window in windows])
            ranges.append((float(means.min()), float(means.max())))
            if self.by is not None:
                level_quantiles.append(quantiles(exposure.seen(rows[which])[0]))
        return Coverage(
            window_range=(float(np.min(ranges)), float(np.max(ranges))),
            level_quantiles=level_quantiles,
            level_window_ranges=[] if self.by is None else ranges,
        )

    def _mean_parts(
        self, rows: Rows, features: Array, shares: Array, coef: Array, level: int
    ) -> list[Linearization]:
        """Return what some rows of one level add to ``mean``; ``shares`` are their weights."""
        if self.form.is_centred() and self.n_levels == 1 and not self.modifiers:
            return []  # the mean is zero, whatever the coefficients
        index = self.index(self.main_labels(level))
        parts = [self.form.mean_row(features, shares, coef[index]).within(index)]
        for modifier in self.modifiers:
            functions = modifier.design(modifier.variable.read(rows)).T
            for index, z in zip(self.copies(modifier, level), functions, strict=True):
                parts.append(self.form.mean_row(features, shares * z, coef[index]).within(index))
        return parts
