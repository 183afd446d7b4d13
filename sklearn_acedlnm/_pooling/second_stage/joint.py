"""The effect of several exposures, of which the first keeps the result that it has alone.

All exposures are pooled in one model, which gives the covariances between them. But that lets each
borrow from the others, and the first would no longer be what dlnm with mixmeta reports for it. So
the joint model supplies only the others given the first, and the first comes from its own pooling.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._common.aliases import Array
from ..meta_regression import Distribution
from .effect import Conditioned, PooledEffect, Sources, conditioned

# Sets the joint model's streams of random numbers apart from those of the first exposure's.
_JOINT_STREAM = (0, 3)


@dataclass(kw_only=True)
class JointEffect(PooledEffect):
    """The first exposure's effect, whose theta goes on to those of the others in ``joint``."""

    joint: PooledEffect

    @classmethod
    def of(cls, first: PooledEffect, joint: PooledEffect) -> "JointEffect":
        return cls(**vars(first), joint=joint)

    def _given(self, first: Distribution, joint: Distribution) -> Conditioned:
        select = np.eye(len(first.estimate), len(joint.estimate))
        return conditioned(joint, replace(first, df=min(first.df, joint.df)), select)

    def mean(self, row: Array) -> Distribution:
        return self._given(super().mean(row), self.joint.mean(row)).theta

    def blup(self, site: int) -> Distribution:
        return self._given(super().blup(site), self.joint.blup(site)).theta

    def mean_draws(self, row: Array, n_draws: int, seed: int) -> Array:
        gain = self._given(super().mean(row), self.joint.mean(row)).gain
        rest = self.joint.mean_draws(row, n_draws, seed + 1) @ _rest(gain).T
        return super().mean_draws(row, n_draws, seed) @ gain.T + rest

    def _sources(self, site: int, excess: bool = True) -> tuple[Array, Sources]:
        blup, gain = self._given(super().blup(site), self.joint.blup(site))
        sources = {key: gain @ each for key, each in super()._sources(site, excess)[1].items()}
        for key, each in self.joint._sources(site, excess)[1].items():
            sources[_JOINT_STREAM + key] = _rest(gain) @ each
        return blup.estimate, sources


def _rest(gain: Array) -> Array:
    """Return the map from theta to its part that the first exposure's does not explain."""
    return np.eye(len(gain)) - gain @ np.eye(*gain.T.shape)
