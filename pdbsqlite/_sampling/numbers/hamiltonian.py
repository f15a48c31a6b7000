"""Hamiltonian moves of the real numbers (Neal 2011), accepted component by component.

They take place where the numbers have no bounds, and are uncorrelated as far as the chains have shown. A step that ends
beyond a constraint is reflected there, which is reversible because the mirror depends on the position alone.
"""

from typing import Any

import numpy as np

from pdbsqlite._graph.ragged import Ragged, Reals, chain, distinct, indices, where
from pdbsqlite._sampling.numbers.density import Density
from pdbsqlite._sampling.numbers.target import Target, summing

_ACCEPTANCE = 0.7  # that the step size aims at; within the best range of Betancourt, Byrne and Girolami (2014)
# Chosen. A share of trajectories take much shorter steps, which can enter narrow places.
_SHORT, _SHORTEST = 0.2, 1 / 30
_MOST_STEPS, _MOST_CORRELATED = 16, 256  # in a trajectory at the least effort; and numbers with a full covariance
_OUTLYING = 8  # deviations
_QUARTILES = 1.349  # of a bell curve, in deviations


class Unbounding:
    """x = low + exp(u) with one bound, and a logistic curve of u with two."""

    def __init__(self, low: Reals, high: Reals) -> None:
        self._one, self._two = where(np.isfinite(low) != np.isfinite(high)), where(np.isfinite(low) & np.isfinite(high))
        self._sign = np.where(np.isfinite(low), 1.0, -1.0)[self._one, None]
        self._end = np.where(np.isfinite(low), low, high)[self._one, None]
        self._low, self._high = low[self._two, None], high[self._two, None]

    def free(self, x: Reals) -> Reals:
        u, tiny = x.copy(), np.finfo(float).tiny
        u[self._one] = np.log(np.maximum(self._sign * (x[self._one] - self._end), tiny))
        above, below = (np.log(np.maximum(own, tiny)) for own in (x[self._two] - self._low, self._high - x[self._two]))
        u[self._two] = above - below
        return u

    def bound(self, u: Reals) -> Reals:
        x = u.copy()
        if len(self._one):
            x[self._one] = self._end + self._sign * np.exp(u[self._one])
        if len(self._two):
            inside = (self._high - self._low) / (1 + np.exp(abs(u[self._two])))
            x[self._two] = np.where(u[self._two] < 0, self._low + inside, self._high - inside)
        return x

    def log_slopes(self, u: Reals) -> Reals:
        """Of x by u, up to constants."""
        found = np.zeros_like(u)
        found[self._one], found[self._two] = u[self._one], -2 * np.logaddexp(u[self._two] / 2, -u[self._two] / 2)
        return found

    def pull_back(self, u: Reals, gradient: Reals, of_slopes: float = 1) -> Reals:
        """From a gradient by x to one by u, with so much of that of `log_slopes`."""
        if len(self._one):
            gradient[self._one] = gradient[self._one] * self._sign * np.exp(u[self._one]) + of_slopes
        if len(self._two):
            half = u[self._two] / 2
            gradient[self._two] = gradient[self._two] * (self._high - self._low) / (
                2 * np.cosh(half)
            ) ** 2 - of_slopes * np.tanh(half)
        return gradient


def middle_and_spread(samples: Reals) -> tuple[Reals, Reals]:
    """For each row, as its quartiles say."""
    low, middle, high = np.quantile(samples, [0.25, 0.5, 0.75], 1)
    return middle, np.maximum((high - low) / _QUARTILES, 1e-12 * abs(middle) + 1e-100)


class Hamiltonian:
    def __init__(self, target: Target) -> None:
        self._target, self.reals = target, where(~target.laws.is_whole)
        self.unbounding = Unbounding(*target.laws.take(self.reals).support)
        self._component = target.component[self.reals]
        self._members = Ragged.grouping(self._component, target.components)
        self._by_component = summing(self._component, indices(len(self.reals)), target.components, len(self.reals))
        self.step = 0.5 / np.maximum(self._members.lengths, 1) ** 0.25
        self._root: Any = None  # of the covariance

    def fit(self, samples: Reals) -> None:
        """To states' real numbers, side by side."""
        from scipy.sparse import csr_array

        u = self.unbounding.free(samples)
        middle, spread = middle_and_spread(u)
        z, sizes = (u - middle[:, None]) / spread[:, None], self._members.lengths
        is_dense = (sizes > 1) & (sizes <= min(_MOST_CORRELATED, u.shape[1] / 8))
        plain = where(~is_dense[self._component])
        entries = [(spread[plain], plain, plain)]
        for size in distinct(sizes[is_dense]).tolist():
            members = self._members.take(where(is_dense & (sizes == size))).data.reshape(-1, size)
            row, column = np.tril_indices(size)
            root = _correlation_root(z[members]) * spread[members][:, :, None]
            entries.append((root[:, row, column].ravel(), members[:, row].ravel(), members[:, column].ravel()))
        values, rows, columns = zip(*entries)
        self._root = csr_array((chain(values, float), (chain(rows), chain(columns))), (len(u), len(u)))
        self._transposed = self._root.T.tocsr()

    def move(
        self,
        density: Density,
        random: np.random.Generator,
        state: Reals,
        terms: Reals,
        effort: int,
        scale: float,
        gain: float,
    ) -> None:
        """In place. `scale` multiplies the terms, and `gain` is how far the step sizes may adapt."""
        target, reals = self._target, self.reals
        shape = target.components, state.shape[1]
        is_short = random.random(shape) < _SHORT
        jitter = np.where(is_short, _SHORTEST ** random.random(shape), random.uniform(0.6, 1.2, shape))
        step, new = (self.step[:, None] * jitter)[self._component], state.copy()
        longest = min(
            np.pi / np.quantile(self.step[self._component], 0.1) / scale**0.5 * effort**0.5, _MOST_STEPS * effort
        )

        def energy(terms: Reals, u: Reals, momentum: Reals) -> Reals:
            return np.asarray(
                self._by_component @ (momentum**2 / 2 - self.unbounding.log_slopes(u))
                - scale * (target.by_component @ terms)
            )

        def force(u: Reals) -> Reals:
            return np.asarray(
                step * (self._transposed @ self.unbounding.pull_back(u, scale * density.gradient(new)[reals]))
            )

        u, momentum = self.unbounding.free(state[reals]), random.standard_normal(step.shape)
        before, steps = energy(terms, u, momentum), 1 + int(random.uniform(0.2, 1) * longest)
        momentum += force(u) / 2
        for left in reversed(range(steps)):
            u += self._root @ (step * momentum)
            new[reals] = self.unbounding.bound(u)
            kick = force(u) / 2
            momentum += kick
            if left:
                momentum = self._reflected(density, u, momentum) + kick
        proposed = density.terms(new)
        chance = np.nan_to_num(np.exp(np.minimum(before - energy(proposed, u, momentum), 0)))
        is_taken = random.random(shape) < chance
        np.copyto(state, new, where=is_taken[target.component])
        np.copyto(terms, proposed, where=is_taken[target.component[target.reads.heads]])
        self.step = np.clip(self.step * np.exp(gain * (chance.mean(1) - _ACCEPTANCE)), 1e-15, 2)

    def _reflected(self, density: Density, u: Reals, momentum: Reals) -> Reals:
        if (normal := density.normal()) is None:
            return momentum
        normal = self._transposed @ self.unbounding.pull_back(u, normal[self.reals], 0)
        along, length = self._by_component @ (normal * momentum), self._by_component @ normal**2
        return np.asarray(momentum - 2 * normal * np.where(length > 0, along / length, 0)[self._component])


def _correlation_root(z: Reals) -> Reals:
    """By component, member and sample. Outliers are left out whole, since clipping would hide a close correlation."""
    is_kept = (abs(z) < _OUTLYING).all(1, keepdims=True)
    count, size = np.maximum(is_kept.sum(2, keepdims=True), 1), z.shape[1]
    z = np.where(is_kept, z, 0)
    z = (z - z.sum(2, keepdims=True) / count) * is_kept
    covariance = z @ z.transpose(0, 2, 1) / count
    return np.asarray(np.linalg.cholesky(covariance + np.where(count > 2 * size, 1e-11, 1) * np.eye(size)))
