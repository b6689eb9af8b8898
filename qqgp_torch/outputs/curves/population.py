"""The mean and the covariance over time of curves that each have their own times, whatever their inputs.

This is functional principal component analysis with conditional expectations (Yao, Müller and Wang 2005), with the
covariance found by expectation-maximisation. The points of a run are judged by a covariance that the other runs gave
(Shinozaki and Ostendorf 2008), so that no curve can bear out a guess at its own missing part.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...gp.sampling import random_order
from ...tuning import GRID_TIMES, POPULATION_POINTS, POPULATION_STEPS, REFINED_POPULATION, VARIANCE_KNOTS, Budget
from .basis import Basis, principal_shapes
from .interpolation import Interpolation
from .ragged_runs import RaggedRuns

_FOLDS = 5
_LEAST_NOISE = 1e-9  # of the curves' variance, so that exact values can be factorised
_SMOOTH_SHAPES, _MOST_PLACES = 48, 128
_VALUES_AT_ONCE = 2**18
_TOLERANCE = 3e-4  # the gain in a point's log likelihood at which the steps end


@dataclass(frozen=True)
class CurvePopulation:
    """A curve is a combination of all the shapes of `basis` with standard normal scores, plus independent noise.

    Attributes:
        noise: (T,) its variance, beyond any that is known.
    """

    basis: Basis
    noise: Tensor

    @classmethod
    def fit(cls, runs: RaggedRuns, grid: Tensor, budget: Budget) -> CurvePopulation:
        """From standardised runs, on the grid (T,)."""
        most_of_a_run, most = POPULATION_POINTS
        count = most // min(int(runs.lengths.max()), most_of_a_run)
        order = random_order(len(runs), 0, grid.device)
        some = runs[order[:count]]
        population = _Estimation(some, grid, most_of_a_run).solved(round(POPULATION_STEPS * budget.steps))
        if len(some) == len(runs) and runs.lengths.max() <= most_of_a_run:
            return population
        return population._refined(runs[order[: REFINED_POPULATION[0]]], grid)

    def scores(self, runs: RaggedRuns, grid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and the variance (n, k) of each run's scores given its points, and their mean covariance (k, k)."""
        means, variances, total = [], [], grid.new_zeros(len(self.basis), len(self.basis))
        for information, pulls in self._normal_equations(runs, grid):
            mean, covariance = _posterior(information, pulls)
            means.append(mean)
            variances.append(covariance.diagonal(dim1=-2, dim2=-1).clone())
            total += covariance.sum(0)
        return torch.cat(means), torch.cat(variances), total / len(runs)

    def _normal_equations(self, runs: RaggedRuns, grid: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For some runs at a time, the two sides (c, k, k) and (c, k) of the weighted regression on the shapes."""
        count = len(self.basis)
        size = max(1, _VALUES_AT_ONCE // (count * max(len(runs.y), count)))
        for start in range(0, len(runs), size):
            some = runs[start : start + size]
            times, y, present = some.points()
            at = Interpolation(grid, times.flatten())
            weights = present / (at.linear(self.noise).view_as(y) + _known_noise(some)).sqrt()
            design = at.cubic(self.basis.loadings).mT.reshape(*y.shape, count) * weights.unsqueeze(-1)
            residuals = (y - at.cubic(self.basis.offset).view_as(y)) * weights
            yield design.mT @ design, (design.mT @ residuals.unsqueeze(-1)).squeeze(-1)

    def _refined(self, runs: RaggedRuns, grid: Tensor) -> CurvePopulation:
        """After a few more steps with every point, which gather what a sample's shapes had spread over small ones."""
        information, pulls = map(torch.cat, zip(*self._normal_equations(runs, grid), strict=True))
        centre, root = torch.zeros_like(pulls[0]), torch.diag(torch.ones_like(pulls[0]))
        for _ in range(REFINED_POPULATION[1]):
            means, covariances = _posterior(root.mT @ information @ root, (pulls - information @ centre) @ root)
            deviations = means - means.mean(0)
            centre = centre + root @ means.mean(0)
            root = root @ torch.linalg.cholesky(covariances.mean(0) + deviations.mT @ deviations / len(runs))
        offset, loadings = self.basis.offset, self.basis.loadings
        return replace(self, basis=_principal(offset + centre @ loadings, root @ root.mT, loadings))


def _posterior(information: Tensor, pulls: Tensor) -> tuple[Tensor, Tensor]:
    """The means (c, k) and the covariances (c, k, k) of standard normal scores with these normal equations."""
    root = torch.linalg.cholesky(information + torch.diag(torch.ones_like(pulls[0])))
    return torch.cholesky_solve(pulls.unsqueeze(-1), root).squeeze(-1), torch.cholesky_inverse(root)


def _known_noise(runs: RaggedRuns) -> Tensor | float:
    return 0.0 if runs.noise_var is None else runs.noise_var.unsqueeze(-1)


class _Evidence(NamedTuple):
    """What the points say, where they have the covariance C, the residuals e and the design B of a run.

    Attributes:
        log_likelihood: Of an average point.
        pulls: (n, r) Bᵀ C⁻¹ e.
        information: (n, r, r) Bᵀ C⁻¹ B.
        surprise, expected: (n, L) the squares of C⁻¹ e, and what they should be: the diagonal of C⁻¹.
    """

    log_likelihood: float
    pulls: Tensor
    information: Tensor
    surprise: Tensor
    expected: Tensor


class _Estimation:
    """Curves are combinations of the r orthonormal shapes in `span` (r, T), and covariances are (r, r)."""

    def __init__(self, runs: RaggedRuns, grid: Tensor, most_of_a_run: int) -> None:
        self.grid, self.known, self.span = grid, _known_noise(runs), _span(runs, grid)
        times, self.y, self.present = runs.points(most_of_a_run)
        at = Interpolation(grid, times.flatten())
        self.design = at.cubic(self.span).mT.reshape(*times.shape, -1) * self.present.unsqueeze(-1)
        self.ranks = torch.linspace(0, 1, len(grid), dtype=grid.dtype, device=grid.device)
        # Variances change slowly over time: as a broken line in the ranks.
        knots = torch.linspace(0, 1, min(VARIANCE_KNOTS, len(grid)), dtype=grid.dtype, device=grid.device)
        self.knots_on_grid = Interpolation(knots, self.ranks).linear(torch.diag(torch.ones_like(knots)))
        self.knots_at_points = at.linear(self.knots_on_grid).mT.reshape(*times.shape, -1) * self.present.unsqueeze(-1)
        deviations = runs.about_mean(grid.cpu().numpy()).points(most_of_a_run).y
        self.variances = (self._by_knot(deviations.square()) + 1) / (self._by_knot(torch.ones_like(self.y)) + 1)
        self.fold = torch.arange(len(runs), device=grid.device) % _FOLDS

    def _by_knot(self, values: Tensor) -> Tensor:
        """(n, L) -> (knots,) weighted sums."""
        return values.flatten() @ self.knots_at_points.flatten(0, 1)

    def _matern(self, places: Tensor, length: float, deviations: Tensor) -> Tensor:
        """The Matérn 5/2 covariance between the grid's times at these places (T,), with these deviations (T,)."""
        scaled = self.span * deviations
        if len(places) > _MOST_PLACES:  # it is smooth, and so can be interpolated from a few places
            knots = torch.linspace(0, 1, _MOST_PLACES, dtype=places.dtype, device=places.device)
            scaled = scaled @ Interpolation(knots, places).cubic(torch.diag(torch.ones_like(knots))).mT
            places = knots
        distance = 5**0.5 * (places.unsqueeze(-1) - places).abs() / length
        return scaled @ ((1 + distance + distance.square() / 3) * (-distance).exp()) @ scaled.mT

    def evidence(self, mean: Tensor, covariance: Tensor, noise: Tensor) -> _Evidence:
        """For a mean (r,), a covariance (r, r) or one for each run, and the noise (knots,)."""
        design = self.design
        diagonal = torch.where(self.present, self.knots_at_points @ noise + self.known, 1.0)
        root = torch.linalg.cholesky(design @ covariance @ design.mT + torch.diag_embed(diagonal))
        inverse = torch.linalg.solve_triangular(root, torch.diag_embed(torch.ones_like(diagonal)), upper=False)
        white_design = inverse @ design
        white = inverse @ ((self.y - design @ mean) * self.present).unsqueeze(-1)
        log_likelihood = -white.square().sum() / 2 - root.diagonal(dim1=-2, dim2=-1).log().sum()
        return _Evidence(
            float(log_likelihood / self.present.sum()),
            (white_design.mT @ white).squeeze(-1),
            white_design.mT @ white_design,
            (inverse.mT @ white).squeeze(-1).square(),
            inverse.square().sum(-2),
        )

    def better_mean(self, mean: Tensor, pull: Tensor, information: Tensor) -> Tensor:
        """Generalised least squares, under a wide prior that only fills in what no run has seen."""
        level = self.y[self.present].mean()
        wide = self._matern(self.ranks, 0.3, 3 * (self.y[self.present] - level).square().mean().sqrt().clamp(min=1))
        wide = wide + 1e-8 * torch.diag(wide.diagonal())
        centre = level * self.span.sum(-1)
        identity = torch.diag(torch.ones_like(mean))
        return centre + wide @ torch.linalg.solve(information @ wide + identity, pull + information @ (mean - centre))

    def better_noise(self, noise: Tensor, evidence: _Evidence) -> Tensor:
        """MacKay's fixed point, which moves much faster than the expected squared residuals do."""
        at_points = self.knots_at_points @ noise
        found, expected = (self._by_knot(at_points * own) for own in (evidence.surprise, evidence.expected))
        # A knot that few points speak of moves with the others.
        ratio = (found + 2 * found.sum() / expected.sum()) / (expected + 2)
        return (noise * ratio.clamp(0.1, 10)).clamp(min=_LEAST_NOISE)

    def start(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, the likeliest of some smooth covariances, and the noise."""
        deviations = (self.variances @ self.knots_on_grid).sqrt()
        mean, noise = torch.zeros_like(self.span[:, 0]), 0.01 * self.variances
        extent = (self.grid.max() - self.grid.min()).clamp(min=1e-300)
        places = self.ranks, (self.grid - self.grid.min()) / extent
        priors = [self._matern(own, length, deviations) for own, length in product(places, (0.3, 0.03, 0.1, 1.0))]
        evidence = self.evidence(mean, priors[0], noise)
        mean = self.better_mean(mean, evidence.pulls.sum(0), evidence.information.sum(0))
        for _ in range(2):
            noise = self.better_noise(noise, self.evidence(mean, priors[0], noise))
        return mean, max(priors, key=lambda prior: self.evidence(mean, prior, noise).log_likelihood), noise

    def solved(self, steps: int) -> CurvePopulation:
        """The covariance is that of the runs' expected curves and their uncertainty, mixed with a smooth prior."""
        mean, prior, noise = self.start()
        members = torch.nn.functional.one_hot(self.fold, _FOLDS).mT.to(mean)
        counts = members.sum(-1).view(-1, 1, 1)
        from_others, share = prior.expand(_FOLDS, -1, -1), 0.1
        best, history = (mean, prior, noise), []
        for _ in range(steps):
            evidence = self.evidence(mean, from_others[self.fold], noise)
            information = torch.tensordot(members, evidence.information, dims=1)
            expected = (from_others[self.fold] @ evidence.pulls.unsqueeze(-1)).squeeze(-1)
            uncertainty = counts * from_others - from_others @ information @ from_others
            squares = _positive(uncertainty) + (members.unsqueeze(-1) * expected).mT @ expected
            found = ((evidence.pulls @ prior) * evidence.pulls).sum() / (information.sum(0) * prior).sum()
            share = min(max(share * float(found.clamp(0.2, 5)), _LEAST_NOISE), 1.0)
            others = (squares.sum(0) - squares) / (counts.sum() - counts)
            from_others = (1 - share) * others + share * prior
            mean = self.better_mean(mean, evidence.pulls.sum(0), information.sum(0))
            noise = self.better_noise(noise, evidence)
            history.append(evidence.log_likelihood)
            if history[-1] >= max(history):
                best = mean, (1 - share) * squares.sum(0) / counts.sum() + share * prior, noise
            if len(history) > 5 and max(history[-5:]) < max(history[:-5]) + 5 * _TOLERANCE:
                break
        mean, covariance, noise = best
        return CurvePopulation(_principal(mean @ self.span, covariance, self.span), noise @ self.knots_on_grid)


def _principal(offset: Tensor, covariance: Tensor, span: Tensor) -> Basis:
    """The principal components of curves whose weights on the shapes `span` (r, T) have this covariance (r, r)."""
    values, vectors = torch.linalg.eigh(covariance)
    shapes, sizes = principal_shapes((vectors * (len(values) * values).clamp(min=0).sqrt()).mT @ span)
    kept = sizes > 1e-7 * sizes[0]
    return Basis(offset, shapes[kept], sizes[kept])


def _positive(matrices: Tensor) -> Tensor:
    """Without the negative eigenvalues that rounding leaves."""
    values, vectors = torch.linalg.eigh((matrices + matrices.mT) / 2)
    return vectors * values.clamp(min=0).unsqueeze(-2) @ vectors.mT


def _span(runs: RaggedRuns, grid: Tensor) -> Tensor:
    """(r, T) every shape of a coarse grid. For a fine one, splines and the leading shapes of what they miss."""
    ordinary = GRID_TIMES[0]
    if len(grid) <= 1.5 * ordinary:
        return torch.diag(torch.ones_like(grid))
    knots = grid.new_tensor(np.quantile(grid.cpu().numpy(), np.linspace(0, 1, _SMOOTH_SHAPES)))
    splines = torch.linalg.qr(Interpolation(knots, grid).cubic(torch.diag(torch.ones_like(knots))).mT)[0].mT
    curves = runs.joined(grid)
    missed = (curves - curves @ splines.mT @ splines) * runs.spans(grid)
    shapes = torch.cat([splines, principal_shapes(missed)[0][: ordinary - _SMOOTH_SHAPES]])
    return torch.linalg.qr(shapes.mT)[0].mT
