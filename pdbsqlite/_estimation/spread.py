"""How many independent worlds a number's standard deviation and quantiles need.

`stddev` is to be within 3 tolerances of itself, and `low` and `high` within 10 tolerances of `stddev`. A group that is
in a share p of worlds may be off by 1 / sqrt(p) times that, so p drops out of these counts. A heavy tail
within a rare group is rarer still, and would hold up the rest, so it counts only p times.
"""

from statistics import NormalDist

import numpy as np

from pdbsqlite._graph.distributions import Distributions
from pdbsqlite._graph.ragged import Array, Reals

MEASURED = 25  # worlds with a group, below which its deviation is too rough to say how many more it needs
_OF_STDDEV, _OF_QUANTILES = 3, 10
_SURE = 2  # standard errors
# The steepest that a smooth tail's quantile gets, in deviations for a change of share as large as the tail itself.
# An exponential's is 1, and no lognormal's is over 1.5 at 2.5%.
_STEEPEST = 1.5


def worlds_for_bell_curve(tolerance: float, level: float) -> float:
    """At three standard errors. A quantile's is sqrt(t (1 - t) / n) / density for the tail t."""
    tail, bell = (1 - level) / 2, NormalDist()
    of_quantiles = tail * (1 - tail) / bell.pdf(bell.inv_cdf(tail)) ** 2 / _OF_QUANTILES**2
    return 9 * max(of_quantiles, 0.5 / _OF_STDDEV**2) / tolerance**2


def worlds_for_stddev(kurtosis: Reals, share: Reals, tolerance: float) -> Reals:
    """Its relative error is sqrt((kurtosis - 1) / 4n)."""
    return np.asarray((kurtosis - 1) * share / 4 * (_SURE / _OF_STDDEV / tolerance) ** 2)


def worlds_for_jump(jump: Reals, share: Reals, tolerance: float) -> Reals:
    """So many that one more world, `jump` deviations from the mean, would not matter: it adds jump² / 2n."""
    return np.asarray(jump**2 * share / (2 * _OF_STDDEV * tolerance))


def worlds_for_quantiles(
    distribution: Distributions, seen: Array, stddev: Reals, tolerance: float, level: float
) -> Reals:
    """From the slope of the quantiles in `seen` worlds. No sample can tell which side of a gap one is, so a gap counts
    for nothing.
    """
    tail = (1 - level) / 2
    reach = np.minimum(2 * _SURE * np.sqrt(tail * (1 - tail) / np.maximum(seen, 1)), 0.6 * tail)
    width = np.maximum(*(distribution.width(share - reach, share + reach) for share in (tail, 1 - tail)))
    slope = np.minimum(width / (2 * reach) / np.where(stddev > 0, stddev, np.inf), _STEEPEST / tail)
    return np.asarray(tail * (1 - tail) * (np.nan_to_num(slope) * _SURE / _OF_QUANTILES / tolerance) ** 2)


def roughness(wanted: Reals, worlds: float) -> str | None:
    """A warning about the groups whose spread wants more worlds than it was worth waiting for."""
    if not (count := int((wanted > worlds).sum())):
        return None
    return (
        f"the means meet the tolerance, but stddev, low and high are rough for {count:,} group{'s' * (count > 1)}, "
        f"where rare values decide them. Try the option samples, with about {wanted.max():.0e}."
    )
