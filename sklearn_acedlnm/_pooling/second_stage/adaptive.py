"""Pool penalized curves: the prior that each site had for itself now acts on all of them at once.

The pooled effect, and its change along each moderator, has the components of an adaptive surface.
A site departs from it by a curve of its own with the same components. Each of those has its own
variance. So a sharp effect that all sites share is kept, though none alone could tell it from
noise. That is `fit_components`.

Mostly, though, sites differ in how strong the one effect is, which is a single direction among a
hundred. So `add_strengths` takes the effect that was found, and gives each site a factor on it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._typing import Array
from ..common_basis import FormPrior
from ..first_stage import Layout
from .sample import SiteSample
from .variances import Optimum, Structure, best_variances


class _Coefficients(NamedTuple):
    """What each of the k entries of theta is."""

    components: Array  # a name, which is the same at each level of ``by``
    parts: Array  # the form and its part along exposure
    twins: Array  # a code, which is the same for one coefficient's copies at the levels
    sd: Array
    is_fixed: Array


def fit_components(sample: SiteSample, priors: Sequence[FormPrior], layout: Layout) -> Optimum:
    """Fit the hierarchical model, given the prior of each form."""
    theta, p = _coefficients(priors, layout), sample.design.shape[1]
    members = [theta.components == name for name in dict.fromkeys(theta.components)]

    # 1. Each column of the design has its own variance for each component.
    estimated = [own & ~theta.is_fixed for own in members if not theta.is_fixed[own].all()]
    groups, scale = np.kron(np.eye(p), estimated), np.tile(theta.sd**2, p)

    # 2. A site's own curve is a part for each level of ``by``, and a part that its levels share.
    components = [np.diag(own * theta.sd**2) for own in members]
    alike = theta.twins[:, None] == theta.twins
    for own in members:
        if alike[own].sum() > own.sum():
            components.append(alike * np.outer(own * theta.sd, own * theta.sd))
    return best_variances(sample, Structure(groups, scale, np.array(components)))


def add_strengths(
    first: Optimum, priors: Sequence[FormPrior], layout: Layout
) -> tuple[Optimum, Array]:
    """Return the fit of c = (theta, s), and the matrix [I, S] that takes c to the whole effect.

    The columns of S are the ``first`` fit's pooled effect: its line, its part on each side of the
    median, and all of it. The factors s on those vary between sites, and along the moderators.
    """
    theta, sample = _coefficients(priors, layout), first.fit.sample
    k, p = len(theta.sd), sample.design.shape[1]
    effect = first.fit.coef[:k]
    strengths = [effect * (theta.parts == name) for name in dict.fromkeys(theta.parts)]
    if len(strengths) > 1:
        strengths.append(effect)
    m, to_theta = len(strengths), np.column_stack([np.eye(k), *strengths])

    # 1. S comes from these data, and would explain them at no cost. So the pooled variances stay as
    #    they were found. The mean of s is standard normal: at a mean of zero, the variance of s
    #    would have to stand in for an effect that all sites have.
    scale = np.hstack([1 / first.fit.precision.reshape(p, k), np.ones((p, m))]).ravel()

    # 2. The variances between sites are sought anew, from where they were.
    components = [linalg.block_diag(each, np.zeros((m, m))) for each in first.structure.components]
    components += [np.diag(row) for row in np.eye(k + m)[k:]]
    between = first.log_variances[len(first.structure.groups) :].reshape(-1, len(components) - m)
    start = np.pad(between, ((0, 0), (0, m)), constant_values=np.nan).ravel()
    structure = Structure(np.zeros((0, len(scale))), scale, np.array(components))
    return best_variances(sample.extended(to_theta), structure, start), to_theta


def _coefficients(priors: Sequence[FormPrior], layout: Layout) -> _Coefficients:
    components, parts, twins = [], [], []
    pieces = layout.pieces([len(prior.sd) for prior in priors])
    for piece in pieces:
        for position, name in enumerate(priors[piece.form].components):
            components.append(f"{piece.form} {piece.is_slope} {name}")
            parts.append(f"{piece.form} {name.partition(',')[0]}")
            twins.append(f"{piece.form} {piece.is_slope} {position}")
    return _Coefficients(
        components=np.array(components),
        parts=np.array(parts),
        twins=np.unique(twins, return_inverse=True)[1],
        sd=np.concatenate([priors[piece.form].sd for piece in pieces]),
        is_fixed=np.concatenate([priors[piece.form].is_fixed for piece in pieces]),
    )
