"""Linear algebra in 80 digits, on arrays of `Decimal`, which is quick enough for 64 variables."""

import decimal

import numpy as np

precisely = decimal.localcontext(prec=80)
_ALLOWED = {np.float32: 2e-3, np.float64: 1e-6}


def is_right(found, wanted, dtype):
    """Whether an ill-conditioned problem's answer is near enough, for its size, to be `OK`."""
    return abs(np.asarray(found) - wanted).max() <= _ALLOWED[dtype] * abs(wanted).max()


def exact(array):
    """The very numbers that a floating array holds."""
    return np.vectorize(decimal.Decimal, otypes=[object])(np.asarray(array, float))


def solve(matrix, right):
    """Gauss-Jordan elimination with row exchanges; `right` is a matrix."""
    size, rows = len(matrix), np.hstack([matrix, right])
    for k in range(size):
        best = k + np.argmax(abs(rows[k:, k]))
        rows[[k, best]] = rows[[best, k]]
        pivot_row = rows[k, k:] / rows[k, k]
        rows[:, k:] -= np.outer(rows[:, k], pivot_row)
        rows[k, k:] = pivot_row
    return rows[:, size:]


def least_squares(design, targets):
    """By the normal equations, which have digits to spare here."""
    with precisely:
        design, targets = exact(design), exact(targets)
        return solve(design.T @ design, design.T @ targets).astype(float)


def tracked(transition, reach, seeing, observations, x0, variance, weight, background=None):
    """The optimal states, by the textbook's Riccati recursion, for multiples of the identity."""
    with precisely:
        given = transition, reach, seeing, np.nan_to_num(observations), x0, variance, weight
        m, b, h, z, x, r, c = map(exact, given)
        price, laws = c * exact(np.eye(b.shape[1])), []
        later, pull = 0, 0
        for k in reversed(range(len(z))):
            seen = ~np.isnan(observations[k])
            later = later + h[seen].T @ h[seen] / r + exact(np.zeros_like(transition))
            pull = pull + h[seen].T @ z[k, seen] / r + exact(np.zeros_like(x0))
            if k:
                reached = b.T @ later
                law = solve(price + reached @ b, np.column_stack([reached @ m, b.T @ pull]))
                loop = m - b @ law[:, :-1]
                laws.append((loop, b @ law[:, -1]))
                later, pull = m.T @ later @ loop, loop.T @ pull
        if background is not None:
            prior = exact(np.eye(len(x))) / exact(background)
            x = solve(later + prior, (pull + prior @ x)[:, None])[:, 0]
        states = [x]
        for loop, move in reversed(laws):
            states.append(loop @ states[-1] + move)
        return np.array(states, float)
