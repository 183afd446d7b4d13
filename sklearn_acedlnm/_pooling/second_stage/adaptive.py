"""Pool penalized curves: the prior that each site had for itself now acts on all of them at once.

The pooled effect, and its change along each moderator, has the components of an adaptive surface.
A site departs from it by a curve of its own with the same components. Each of those has its own
variance. So a sharp effect that all sites share is kept, though none alone could tell it from
noise.

Two more parts join theta in the vector c = (theta, w, s) that is pooled:

- Sites with dates in common share an error L w. It is in their estimates, but is no effect.
- Mostly, sites differ in how strong the one effect is, which is a single direction among a hundred.
  So a second fit takes the effect S that the first has found, and gives each site factors s on it.

A site thus estimates theta + L w + S s, and its effect is theta + S s.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._common.linalg import square_root
from ..common_basis import FormPrior
from ..first_stage import PooledLayout
from .sample import SiteSample
from .shared_errors import common_error
from .variances import Optimum, Structure, best_variances

_ABSENT = 1e-12  # the prior variance of a coefficient that is there only to keep B rectangular


class _Coefficients(NamedTuple):
    """What each of the k entries of theta is."""

    exposures: Array  # the position of its exposure
    components: Array  # a name, which is the same at each level of ``by``
    parts: Array  # the form, and its line or its side of the median
    twins: Array  # a code, which is the same for one coefficient's copies at the levels
    sd: Array
    is_fixed: Array


class AdaptiveFit(NamedTuple):
    """The fit of c, with what is needed to read it."""

    sample: SiteSample  # of c
    optimum: Optimum
    to_effect: Array  # (k, len(c)): [I, 0, S]
    modelled: Array  # (len(c), r): the directions of w in c
    doubt: Array  # (p len(c), n): how B may move, since its own variances are estimates
    log_evidence: float  # against no effect, with the sites taken as independent
    log_likelihood: float  # the same for B at its estimate
    edf: Array  # (p k,): the effective degrees of freedom of each entry of B
    aic_df: float  # what Akaike's criterion charges for them all


def pool_adaptive(
    sample: SiteSample, exposures: Sequence[tuple[Sequence[FormPrior], PooledLayout]]
) -> AdaptiveFit:
    """Fit the hierarchical model, given the prior of each form of each exposure."""
    theta = _coefficients(exposures)
    k, shared = len(theta.sd), common_error(sample, theta.sd)
    r = shared.shape[1]

    # 1. Fit theta and w.
    structure = _structure(theta, sample.design.shape[1], r)
    first = best_variances(sample.extended(np.hstack([np.eye(k), shared])), structure)

    # 2. S has the pooled effect's line, its part on each side of the median, and all of it. With
    #    several exposures it has those of each, and their sum.
    effect = first.fit.coef[:k]
    subsets = [theta.parts == name for name in dict.fromkeys(theta.parts)]
    subsets += [theta.exposures == position for position in range(len(exposures))]
    subsets.append(np.ones(k, bool))
    strengths = [effect * own for own in dict.fromkeys(map(tuple, subsets))]  # without repeats
    sample_of_c = sample.extended(np.column_stack([np.eye(k), shared, *strengths]))
    optimum = best_variances(sample_of_c, *_with_strengths(first, len(strengths)))

    to_effect = np.column_stack([np.eye(k), np.zeros((k, r)), *strengths])
    return AdaptiveFit(
        sample_of_c,
        optimum,
        to_effect,
        np.eye(to_effect.shape[1], r, -k),
        _doubt(first, len(strengths)),
        *_scores(sample, first),
    )


def _structure(theta: _Coefficients, p: int, r: int) -> Structure:
    """Return the priors of theta and of the r entries of w, for a design with p columns."""
    members = [theta.components == name for name in dict.fromkeys(theta.components)]

    # 1. Each column of the design has its own variance for each component. Only the first, the
    #    intercept, has a w.
    estimated = [own & ~theta.is_fixed for own in members if not theta.is_fixed[own].all()]
    groups = np.kron(np.eye(p), np.pad(estimated, ((0, 0), (0, r))))
    scale = np.tile(np.append(theta.sd**2, np.full(r, _ABSENT)), (p, 1))
    scale[0, len(theta.sd) :] = 1.0

    # 2. A site's own curve is a part for each level of ``by``, and a part that its levels share.
    components = [np.diag(own * theta.sd**2) for own in members]
    alike = theta.twins[:, None] == theta.twins
    for own in members:
        if alike[own].sum() > own.sum():
            components.append(alike * np.outer(own * theta.sd, own * theta.sd))
    return Structure(groups, scale.ravel(), np.pad(components, ((0, 0), (0, r), (0, r))))


def _with_strengths(first: Optimum, m: int) -> tuple[Structure, Array]:
    """Return the priors with m factors s appended, and where the search for variances starts."""
    # 1. S comes from these data, and would explain them at no cost. So the pooled variances stay as
    #    they were found. The mean of s is standard normal: at a mean of zero, the variance of s
    #    would have to stand in for an effect that all sites have.
    n_components, size, _ = first.structure.components.shape
    variances = 1 / first.fit.precision.reshape(-1, size)
    scale = np.pad(variances, ((0, 0), (0, m)), constant_values=1.0).ravel()

    # 2. The variances between sites are sought anew, from where they were.
    components = list(np.pad(first.structure.components, ((0, 0), (0, m), (0, m))))
    components += [np.diag(row) for row in np.eye(size + m)[size:]]
    between = first.log_variances[len(first.structure.groups) :].reshape(-1, n_components)
    start = np.pad(between, ((0, 0), (0, m)), constant_values=np.nan).ravel()
    return Structure(np.zeros((0, len(scale))), scale, np.array(components)), start


def _doubt(first: Optimum, m: int) -> Array:
    """Return a root of the covariance that the pooled variances give B, with m entries for s."""
    n, p = len(first.structure.groups), first.fit.design.shape[1]
    root = first.coef_slopes[:, :n] @ square_root(first.covariance[:n, :n])
    return np.pad(root.reshape(p, -1, n), ((0, 0), (0, m), (0, 0))).reshape(-1, n)


def _scores(sample: SiteSample, first: Optimum) -> tuple[float, float, Array, float]:
    """Return the last fields of `AdaptiveFit`, without w, which would differ from form to form.

    With P the prior precision of B and V its covariance, the evidence is the likelihood of B times
    the Occam factor |V P|^(1/2) exp(-B' P B / 2).
    """
    fit, k = first.fit, sample.estimates.size
    precision = fit.precision.reshape(sample.design.shape[1], -1)[:, :k].ravel()
    without = sample.fit(fit.departures.by_level[:, :k, :k], precision)
    shrinkage = without.covariance * precision
    occam = (np.linalg.slogdet(shrinkage)[1] - precision @ without.coef**2) / 2
    return (
        first.log_evidence - fit.log_evidence + without.log_evidence,
        without.log_evidence - occam,
        1 - shrinkage.diagonal(),
        len(precision) - float(np.sum(shrinkage * shrinkage.T)),
    )


def _coefficients(exposures: Sequence[tuple[Sequence[FormPrior], PooledLayout]]) -> _Coefficients:
    owners, components, parts, twins, sd, is_fixed = [], [], [], [], [], []
    for owner, (priors, layout) in enumerate(exposures):
        for piece in layout.pieces([len(prior.sd) for prior in priors]):
            prior, form = priors[piece.form], f"{owner} {piece.form}"
            sd.append(prior.sd)
            is_fixed.append(prior.is_fixed)
            for position, name in enumerate(prior.components):
                side = name.partition(",")[0].removeprefix("very ")
                owners.append(owner)
                components.append(f"{form} {piece.change} {name}")
                parts.append(f"{form} {side}")
                twins.append(f"{form} {piece.change} {position}")
    return _Coefficients(
        exposures=np.array(owners),
        components=np.array(components),
        parts=np.array(parts),
        twins=np.unique(twins, return_inverse=True)[1],
        sd=np.concatenate(sd),
        is_fixed=np.concatenate(is_fixed),
    )
