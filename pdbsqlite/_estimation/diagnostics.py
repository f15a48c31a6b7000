"""Error bars and convergence checks from batch means. Arrays are indexed by chain, batch and quantity."""

import numpy as np

from pdbsqlite._graph.ragged import Array, Reals


def variance_of_mean(batches: Array) -> Reals:
    """The variance of the grand mean, allowing for correlation between a chain's batches.

    Autocovariances are taken about the grand mean, so chains that disagree widen the error bar. They are summed
    until one is lost in noise, as in the initial sequence estimator of Geyer (1992). Each one summed costs
    degrees of freedom, so the result is widened as Student's t would widen two standard errors.
    """
    chains, length, _ = batches.shape
    count = chains * length
    deviations = batches - batches.mean((0, 1), dtype=np.float64).astype(batches.dtype)
    spread = _products(deviations, deviations) / count
    time, terms = np.ones(len(spread)), np.ones(len(spread))
    active = np.flatnonzero(spread > 0)
    deviations = deviations.take(active, 2)
    for lag in range(1, length):
        correlation = _products(deviations[:, lag:], deviations[:, :-lag]) / (count * spread[active])
        counts = correlation > 0.5 / np.sqrt(count)
        active, deviations = active[counts], deviations.compress(counts, 2)
        time[active] += 2 * correlation[counts]
        terms[active] += 2
        if not len(active):
            break
    return np.asarray(spread * time / np.maximum(count - time, 1) * np.minimum(1 + 3 * terms / count, 1.5))


def _products(left: Array, right: Array) -> Reals:
    """Unlike a fused dot product, this rounds a quantity the same way wherever it stands among the others."""
    return np.asarray((left * right).sum((0, 1)), np.float64)


def head_drift(batches: Array, stretches: int) -> Reals:
    """How much the first of so many stretches of the chains adds to the grand mean, beyond its share."""
    head = batches.shape[1] // stretches
    if not head:
        return np.zeros(batches.shape[2])
    lead = batches[:, :head].mean((0, 1), dtype=np.float64) - batches.mean((0, 1), dtype=np.float64)
    return np.asarray(lead * head / batches.shape[1])


def half_means(batches: Array) -> Reals:
    """The mean of each half of each chain, or of each chain if it has a single batch."""
    halves = np.array_split(batches, min(2, batches.shape[1]), 1)
    return np.concatenate([half.mean(1, dtype=np.float64) for half in halves])


def split_rhat(halves: Reals, within: Reals) -> Reals:
    """Split R-hat (Gelman and others, Bayesian Data Analysis, third edition), given the variance within a half."""
    between = halves.var(0, ddof=min(1, len(halves) - 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        # Rounding in averaged probabilities must not look like disagreement.
        return np.where(between > 1e-12 * np.abs(halves).max(0, initial=0) ** 2, np.sqrt(1 + between / within), 1.0)


def indicator_rhat(batches: Array) -> Reals:
    """For batches of something that is 0 or 1 in each world, whose variance follows from its mean."""
    halves = np.clip(half_means(batches), 0, 1)
    rhat = split_rhat(halves, (halves * (1 - halves)).mean(0))
    if batches.shape[1] < 16:
        return rhat
    # Chains stuck around different counts give each count seldom, which hides them from the above. But their batches
    # then differ far more between chains than within one: here ten times what chance gives.
    uneven = np.flatnonzero((halves.max(0, initial=0) >= 0.01) & (2 * halves.std(0) > halves.mean(0)))
    within = [half.var(1, ddof=1, dtype=np.float64) for half in np.array_split(batches.take(uneven, 2), 2, 1)]
    by_batches = split_rhat(halves[:, uneven], np.concatenate(within).mean(0))
    is_stuck = by_batches**2 - 1 > 20 / batches.shape[1]
    rhat[uneven[is_stuck]] = np.maximum(rhat[uneven], by_batches)[is_stuck]
    return rhat


def pooled_spread(earlier: Reals, latest: Reals, share: Reals | float) -> Reals:
    """The variance times the samples, of which `share` are the latest round's.

    A short round can miss slow correlation, so a longer one after it sets a floor.
    """
    return np.asarray((1 - share) * np.maximum(earlier, latest * (share >= 0.5)) + share * latest)


def pooled_rhat(earlier: Reals, latest: Reals, share: Reals | float) -> Reals:
    """A round under half as long as those before it does not overrule them."""
    return np.where(share >= 1 / 3, latest, earlier)


def standard_error(variance: Reals, floor: Reals) -> Reals:
    """`floor` is what one more visit to a rare state could change.

    A run with too few visits has too small a variance as well. Adding one visit gives k visits the error sqrt(k) + 1,
    which is close to that of Poisson's score interval, and is not 0 when there were none.
    """
    return np.asarray(np.sqrt(variance) + floor)
