"""What each site knows of its own coefficients, which may be only a part of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from ..._common.aliases import Array

# A singular value under this share of a site's whole root is a rounding error. It lies well above
# the precision of a double, and far below any information that could move a pooled estimate.
RANK_TOLERANCE = 1e-9


@dataclass
class SiteEstimates:
    """The sites' estimates in whitened form: z_i = R_i theta_i + N(0, I).

    R_i' R_i is the precision of site i's estimate, the inverse of S_i. Unlike S_i it exists where a
    site says nothing of some directions, such as the curve beyond its own exposures. For each such
    direction, R_i and z_i have a row of zeros.

    Attributes
    ----------
    root : ndarray of shape (n_sites, k, k)
        The R_i.
    whitened : ndarray of shape (n_sites, k)
        The z_i.
    """

    root: Array
    whitened: Array

    @classmethod
    def of(cls, sites: Sequence[tuple[Array, Array, Array]]) -> Self:
        """Whiten each site's ``(estimate, covariance, seen)``.

        The estimate is of ``seen @ theta``, where ``seen`` has shape (m, k) with m up to k. With
        the covariance as L L', R = L^-1 seen and z = L^-1 estimate.
        """
        _, _, first_seen = sites[0]
        size = first_seen.shape[1]
        augmented = np.zeros((len(sites), size, size + 1))  # [R_i, z_i]
        for rows, (estimate, covariance, seen) in zip(augmented, sites, strict=True):
            rows[: len(estimate)] = linalg.solve_triangular(
                np.linalg.cholesky(covariance), np.column_stack([seen, estimate]), lower=True
            )
        return cls(root=augmented[..., :-1], whitened=augmented[..., -1])

    def reduced(self, mapping: Array) -> "SiteEstimates":
        """Return what the sites know of c = M theta, whatever the rest of theta is.

        ``mapping`` is M, of shape (m, k). For a site that sees all of theta, the result is the
        estimate M theta with covariance M S M'. In general, write theta = M^+ c + N r, where N
        spans the null space of M. Then z = R M^+ c + R N r + noise, and r is a nuisance.
        """
        inverse, null_space, size = (
            np.linalg.pinv(mapping),
            linalg.null_space(mapping),
            len(mapping),
        )
        augmented = np.zeros((len(self.root), size, size + 1))
        for rows, root, whitened in zip(augmented, self.root, self.whitened, strict=True):
            floor = RANK_TOLERANCE * np.linalg.norm(root)
            # 1. Project the columns of R N out of [R M^+, z], which profiles out r.
            nuisance = _column_space(root @ null_space, floor)
            known = np.column_stack([root @ inverse, whitened])
            known -= nuisance @ (nuisance.T @ known)
            # 2. Rotate what still bears on c into the first rows. The other rows are pure noise.
            informative = _column_space(known[:, :-1], floor * np.linalg.norm(inverse))
            rows[: informative.shape[1]] = informative.T @ known
        return SiteEstimates(root=augmented[..., :-1], whitened=augmented[..., -1])

    def balanced(self) -> tuple["SiteEstimates", Array]:
        """Return the estimates of c, whose total precision is I, and the M with theta = M c.

        Raises a LinAlgError if there is a direction that no site sees.
        """
        self.require_determined(np.ones((self.n_sites, 1)))
        triangle = np.linalg.qr(self.root.reshape(-1, self.size), mode="r")
        to_original = linalg.solve_triangular(triangle, np.eye(self.size))
        return SiteEstimates(self.root @ to_original, self.whitened), to_original

    def require_determined(self, design: Array) -> None:
        """Raise a LinAlgError unless the sites together determine every entry of B."""
        columns = np.einsum("ip,irk->irpk", design, self.root).reshape(self.whitened.size, -1)
        lengths = np.linalg.norm(columns, axis=0)
        if not (np.isfinite(lengths).all() and np.isfinite(self.whitened).all() and lengths.all()):
            raise np.linalg.LinAlgError("A coefficient has no finite estimate.")
        if np.linalg.matrix_rank(columns / lengths, tol=RANK_TOLERANCE) < len(lengths):
            raise np.linalg.LinAlgError("The sites do not determine every coefficient.")

    @property
    def n_sites(self) -> int:
        return len(self.root)

    @property
    def size(self) -> int:
        """The number of coefficients of one site, k."""
        return self.root.shape[2]

    @property
    def n_known(self) -> int:
        """The number of estimates over all sites: n_sites * k, less the unseen directions."""
        return int(self.root.any(axis=2).sum())

    def total_precision(self) -> Array:
        """Return the diagonal of the sum of the sites' precisions, of shape (k,)."""
        return (self.root**2).sum(axis=(0, 1))


def _column_space(matrix: Array, floor: float) -> Array:
    """Return an orthonormal basis of the columns, without singular values up to ``floor``."""
    vectors, singular, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, singular > floor]
