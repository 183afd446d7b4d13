"""The gradient and the Hessian of the likelihood, on rows laid out as in `kernels`."""

import numpy as np

from ..._jit import kernel
from ..._splines import combine
from ..._typing import Array
from .passes import curve_basis, empty_batch, fill_rows
from .products import CACHED_ROWS, add_gram
from .simd import (
    add_gathered_run,
    add_outer,
    add_outer_run,
    add_to,
    item,
    lanes,
    load,
    store,
    times,
)


@kernel
def add_gradient(
    dense: Array,
    n_linear: int,
    lags: Array,
    multiplier: Array,
    quad_start: Array,
    quad_value: Array,
    single_index: Array,
    single_value: Array,
    position: Array,
    coef: Array,
    score: Array,
    gradient: Array,
) -> None:
    """Add up J' ``score``."""
    n_dense, n_fixed = dense.shape[1], quad_start.shape[1]
    for t in range(len(score)):
        row, s = t * n_dense, score[t]
        add_outer_run(gradient, 0, 0, (s,), dense, row, n_linear)
        for m in range(len(lags)):
            first, value, slope, _ = curve_basis(position[t, m], lags, multiplier, t, m)
            low, first = lags[m, 0], first + lags[m, 2]
            add_to(gradient, first, s, value)
            by_ace = (s * combine(slope, coef, first),)
            add_outer_run(gradient, low, 0, by_ace, dense, row + low, lags[m, 1] - low)
        for k in range(n_fixed):
            add_to(gradient, quad_start[t, k], s, load(quad_value, 4 * (t * n_fixed + k)))
        for k in range(single_index.shape[1]):
            gradient[single_index[t, k]] += s * single_value[t, k]


@kernel
def accumulate(
    dense: Array,
    n_linear: int,
    lags: Array,
    multiplier: Array,
    quad_start: Array,
    quad_value: Array,
    single_index: Array,
    single_value: Array,
    position: Array,
    coef: Array,
    score: Array,
    weight: Array,
    gradient: Array,
    information: Array,
    second: Array,
) -> None:
    """Add up the gradient, and the lower triangles of J'WJ and of what the Hessian adds to it.

    Rows of ``information`` past its square part keep their diagonal in the last column. The rows
    of a batch whose quads begin in one column are added up together, so its tile is written once.
    """
    n_dense, n_lags, n_fixed = dense.shape[1], len(lags), quad_start.shape[1]
    n_quads, stride = n_lags + n_fixed, information.shape[1]
    batch = empty_batch(n_dense, n_lags, n_fixed)
    roots, scaled, starts, values, curves = batch
    bent, pulls = np.empty((CACHED_ROWS, n_dense)), np.empty((CACHED_ROWS, 4 * n_lags))
    # By column: the rows with a quad that begins there, their number, and which quad it is.
    members = np.empty((stride, CACHED_ROWS + 8), np.int64)
    counts, owners = np.zeros(stride, np.uint64), np.empty(stride, np.int64)
    for start in range(0, len(score), CACHED_ROWS):
        n_rows = fill_rows(
            dense, n_linear, lags, multiplier, quad_start, quad_value, position, coef, weight,
            start, batch,
        )  # fmt: skip
        for r in range(n_rows):
            t = start + r
            row, at, quads, s = t * n_dense, r * n_dense, 4 * r * n_quads, item(score, t)
            add_outer_run(gradient, 0, 0, (s,), dense, row, n_linear)
            for m in range(n_lags):
                own = 12 * (r * n_lags + m)
                f1, f2 = item(curves, own + 8), item(curves, own + 9)
                add_to(gradient, starts[r, m], s, load(curves, own))
                store(pulls, 4 * (r * n_lags + m), times(-s, load(curves, own + 4)))
                for j in range(lags[m, 0], lags[m, 1], 4):
                    x = load(dense, row + j)
                    add_to(gradient, j, s * f1, x)
                    store(bent, at + j, times(-s * f2, x))
            for k in range(n_fixed):
                add_to(gradient, starts[r, n_lags + k], s, load(quad_value, 4 * (t * n_fixed + k)))
            for k in range(n_quads):
                column = np.uint64(starts[r, k])
                members[column, counts[column]], owners[column] = r, k
                counts[column] += np.uint64(1)
                base, left = starts[r, k] * stride, lanes(load(values, quads + 4 * k))
                for i in range(k):
                    right = load(values, quads + 4 * i)
                    add_outer(information, base + starts[r, i], stride, left, right)
            for k in range(single_index.shape[1]):
                index, v = single_index[t, k], roots[r] * single_value[t, k]
                base = index * stride
                gradient[index] += s * single_value[t, k]
                add_outer_run(information, base, stride, (v,), scaled, at, n_dense)
                for i in range(n_quads):
                    add_to(information, base + starts[r, i], v, load(values, quads + 4 * i))
                for i in range(k + 1):
                    other = single_index[t, i] if single_index[t, i] < stride else stride - 1
                    information[index, other] += v * roots[r] * single_value[t, i]

        integrals = dense[start:]
        for c in range(n_dense, stride):
            if counts[c]:
                rows, k, base = members[c, : counts[c]], owners[c], c * stride
                counts[c] = 0
                add_gathered_run(information, base, values, 4 * k, scaled, 0, n_dense, rows)
                add_gathered_run(information, base + c, values, 4 * k, values, 4 * k, 4, rows)
                if k < n_lags:
                    low, n = lags[k, 0], lags[k, 1] - lags[k, 0]
                    add_gathered_run(second, base + low, pulls, 4 * k, integrals, low, n, rows)
        add_gram(scaled[:n_rows], scaled, np.int64(0), n_dense, information)
        for m in range(n_lags):
            add_gram(bent[:n_rows], integrals, lags[m, 0], lags[m, 1], second)


@kernel
def accumulate_curve(
    lags: Array,
    multiplier: Array,
    position: Array,
    rows: Array,
    m: int,
    gradient: Array,
    information: Array,
) -> None:
    """Add up the gradient and J'WJ in the B-splines of one lag term's f alone."""
    stride = information.shape[1]
    for t in range(len(position)):
        first, value, _, _ = curve_basis(position[t, m], lags, multiplier, t, m)
        add_to(gradient, first, rows[0, t], value)
        add_outer(information, first * (stride + 1), stride, value, times(rows[1, t], value))
