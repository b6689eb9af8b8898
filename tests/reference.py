"""The papers' formulas as slow loops and plain NumPy. Nothing here comes from the package.

A run is a sequence of p quantitative values and then level codes from 0. Parameters are in natural units.
"""

import itertools
import math

import numpy as np
from scipy import special

# Correlation in the quantitative inputs


def correlation(kind, theta, a, b, power=2.0):
    total = sum(t * abs(u - v) ** power for t, u, v in zip(theta, a, b, strict=False))
    if kind in ("gaussian", "power"):  # Qian (2)
        return math.exp(-total)
    # The general Matérn form, with length scales 1 / sqrt(2 θ).
    nu = {"matern32": 1.5, "matern52": 2.5}[kind]
    r = math.sqrt(2 * nu * 2 * total)
    return 2 ** (1 - nu) / math.gamma(nu) * r**nu * special.kv(nu, r) if r else 1.0


# Correlation between levels


def table(m, between):
    return np.array([[1.0 if r == s else between(r, s) for s in range(m)] for r in range(m)])


def exchangeable(c, m):  # Qian, Section 4.1
    return table(m, lambda r, s: c)


def multiplicative(theta):  # Qian (8)
    return table(len(theta), lambda r, s: math.exp(-(theta[r] + theta[s])))


def unrestricted(angles, m):  # Xiao, Section 2
    angles, root = iter(angles), np.zeros((m, m))
    for r in range(m):
        phi = [next(angles) for _ in range(r)]
        for s in range(r):
            root[r, s] = math.prod(map(math.sin, phi[:s])) * math.cos(phi[s])
        root[r, r] = math.prod(map(math.sin, phi))
    return root @ root.T


def latent(coordinates, m, dimensions):
    coordinates = iter(coordinates)
    points = [[next(coordinates) if axis < r else 0.0 for axis in range(dimensions)] for r in range(m)]
    return table(m, lambda r, s: math.exp(-(math.dist(points[r], points[s]) ** 2)))


def grouped(alpha, gamma, groups):  # Qian, Section 4.3
    return table(len(groups), lambda r, s: alpha[groups[r]] if groups[r] == groups[s] else gamma)


def toeplitz(partials):  # Qian (9), each lag solved from the definition of a partial correlation
    gamma = [1.0]
    for k, partial in enumerate(partials):
        inner, near = table(k, lambda r, s: gamma[abs(r - s)]).reshape(k, k), np.array(gamma[1:])
        weights = np.linalg.solve(inner, near)
        gamma.append(weights @ near[::-1] + partial * (1 - weights @ near))
    return table(len(gamma), lambda r, s: gamma[abs(r - s)])


def autoregressive(rho, m):  # Qian, Section 4.4
    return table(m, lambda r, s: rho ** abs(r - s))


def monotone(steps):  # Qian, Section 4.4, with a Gaussian K
    v = [0.0, *itertools.accumulate(steps)]
    return table(len(v), lambda r, s: math.exp(-((v[r] - v[s]) ** 2)))


def shrunk(theta, kappa, points):  # docs/models.md
    return table(
        len(kappa), lambda r, s: math.exp(-theta * (kappa[r] + kappa[s]) / 2 - math.dist(points[r], points[s]) ** 2)
    )


# Covariances of two runs. `r(theta, a, b)` is a correlation in the quantitative inputs.


def ezgp(r, a, b, variance, theta, level_theta):  # Xiao (3.6); level_theta[h][level] holds p values
    p = len(theta)
    total = variance[0] * r(theta, a, b)
    for h, levels in enumerate(level_theta):
        for level, own in enumerate(levels):
            if a[p + h] == b[p + h] == level:
                total += variance[1 + h] * r(own, a, b)
    return total


def eezgp(r, a, b, variance, theta, level_theta):  # Xiao (3.10); level_theta[h] leaves out the first level
    return ezgp(r, a, b, variance, theta, [[[t] * len(theta) for t in (1.0, *free)] for free in level_theta])


def sezgp(r, a, b, variance, theta, shared, counts):  # Shahrokhian (14)
    return ezgp(r, a, b, variance, theta, [[shared] * m for m in counts])


def product(r, a, b, variance, theta, tables):  # Qian (6)
    p = len(theta)
    return variance * r(theta, a, b) * math.prod(t[int(a[p + h]), int(b[p + h])] for h, t in enumerate(tables))


def additive(r, a, b, variance, theta, tables):  # Xiao (2.4)
    p = len(theta[0])
    return sum(variance[h] * t[int(a[p + h]), int(b[p + h])] * r(theta[h], a, b) for h, t in enumerate(tables))


def combination(run, counts):
    return list(itertools.product(*map(range, counts))).index(tuple(run[len(run) - len(counts) :]))


def over_combinations(r, a, b, variance, theta, matrix, counts):  # Qian (4)
    return variance * r(theta, a, b) * matrix[combination(a, counts), combination(b, counts)]


def independent(r, a, b, variance, theta, counts):  # Qian, Section 2.2
    c = combination(a, counts)
    return variance[c] * r(theta[c], a, b) if c == combination(b, counts) else 0.0


def nested(r, a, b, values, tables):  # docs/models.md; `values` holds only the parameters that are switched on
    theta, variance = values["rate"] * values["relevance"], values["variance"]
    p, starts = len(theta), [0, *itertools.accumulate(map(len, tables))]
    rows = [[start + int(z) for start, z in zip(starts, run[p:], strict=False)] for run in (a, b)]

    def singles(theta):
        return np.array([r([theta[k]], [a[k]], [b[k]]) for k in range(p)])

    def term(index, h=None):
        if "weight" in values:
            weight = special.expit(
                special.logit(values["weight"][index]) + (0 if h is None else values["factor_weight"][h])
            )
            return np.prod(1 - weight + weight * singles(theta))
        own = theta * values["term_shift"][index] if tables else theta
        return r(own * values["level_shift"][rows[0][h]] if h is not None and "level_shift" in values else own, a, b)

    shared = [h for h in range(len(tables)) if a[p + h] == b[p + h]]
    total = variance[0] * term(0) + sum(variance[1 + h] * term(1, h) for h in shared)
    if "first_base" in values:
        weights = values["first_base"] + values["first_scale"] * values["first_factor"][shared].sum(0)
        total += weights @ singles(values["first_rate"] * values["first_shift"])
    if tables:
        amplitude = np.prod(values["amplitude"][rows]) if "amplitude" in values else 1
        levels = math.prod(t[int(a[p + h]), int(b[p + h])] for h, t in enumerate(tables))
        total += variance[-1] * term(2) * amplitude * levels
    return total


def ezgp_matrix(x1, x2, variance, theta, level_theta):
    """Xiao's Lemma 3.2, for sizes that the loops cannot reach."""
    p = len(theta)
    squares = (x1[:, None, :p] - x2[None, :, :p]) ** 2
    total = variance[0] * np.exp(-squares @ theta)
    for h, levels in enumerate(level_theta):
        for level, own in enumerate(levels):
            cells = np.ix_(x1[:, p + h] == level, x2[:, p + h] == level)
            total[cells] += variance[1 + h] * np.exp(-squares[cells] @ own)
    return total


# Kriging


class Kriging:
    """Universal kriging with covariance scale * matrix, by explicit inverses. No scale means its estimate."""

    def __init__(self, matrix, basis, y, scale=None, restricted=False):
        self.inverse, self.basis = np.linalg.inv(matrix), basis
        self.information = basis.T @ self.inverse @ basis
        self.beta = np.linalg.solve(self.information, basis.T @ self.inverse @ y)
        self.residual = y - basis @ self.beta
        squares = self.residual @ self.inverse @ self.residual
        count = len(y) - restricted * basis.shape[1]
        self.scale = squares / count if scale is None else scale
        log_det = np.linalg.slogdet(matrix)[1] + restricted * np.linalg.slogdet(self.information)[1]
        self.log_likelihood = -(count * math.log(2 * math.pi * self.scale) + log_det + squares / self.scale) / 2

    def predict(self, cross, own, basis):
        """Mean (m,) and covariance (m, m), from unscaled covariances with the runs (m, n) and each other (m, m)."""
        gap = basis - cross @ self.inverse @ self.basis
        covariance = own - cross @ self.inverse @ cross.T + gap @ np.linalg.solve(self.information, gap.T)
        return basis @ self.beta + cross @ self.inverse @ self.residual, self.scale * covariance
