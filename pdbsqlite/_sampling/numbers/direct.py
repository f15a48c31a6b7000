"""The numbers that can be drawn exactly: those that no term reads, and those whose terms are quadratic."""

from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._errors import Error
from pdbsqlite._graph.families import NORMAL, UNIFORM
from pdbsqlite._graph.forms import Forms, Linear
from pdbsqlite._graph.gaussian import Gaussian, quadratic
from pdbsqlite._graph.laws import Laws
from pdbsqlite._graph.ragged import Flags, Ints, Reals, chain, flags_of, indices, ints, where
from pdbsqlite._grounding.densities import Densities

_FAR_ENOUGH = 8  # deviations to a bound, which then cuts off 6e-16
_FLAT = 1e-14  # a uniform prior's precision, over the square of its width; it only keeps Q from being singular
_AT_ONCE = 1024  # numbers, whose bundles then stay in the cache


@dataclass(frozen=True, eq=False, kw_only=True)
class Direct:
    """Arrays are for all the model's numbers."""

    laws: Laws
    component: Ints
    is_independent: Flags
    gaussian: Gaussian | None = None
    place: Ints  # in that, or -1

    @property
    def is_sampled(self) -> Flags:
        return np.asarray(~self.is_independent & (self.place < 0))

    def draw(self, numbers: Ints, seed: int, out: Reals, rows: Ints) -> None:
        """Fills those rows of `out`, but for the numbers that are sampled."""
        random, worlds = np.random.Generator(np.random.SFC64(seed)), out.shape[1]
        independent, tied = where(self.is_independent[numbers]), where(self.place[numbers] >= 0)
        for first in range(0, len(independent), _AT_ONCE):
            some = independent[first : first + _AT_ONCE]
            out[rows[some]] = self.laws.take(numbers[some]).draw(random, worlds)
        if self.gaussian is not None and len(tied):
            out[rows[tied]] = self.gaussian.draw(random, worlds)[self.place[numbers[tied]]]

    def modes(self) -> Reals:
        found = self.laws.mode()
        if self.gaussian is not None:
            found[self.place >= 0] = self.gaussian.mean
        return found


def direct_part(densities: Densities, is_wanted: Flags, may_solve: bool) -> Direct:
    """`is_wanted` is for the nodes, and whole components of them."""
    laws, count = densities.laws, len(densities.laws)
    component, nowhere = densities.component[:count], np.full(count, -1, np.int32)
    direct = Direct(laws=laws, component=component, is_independent=~densities.is_weighed[:count], place=nowhere)
    others = [densities.reads.heads[~densities.is_quadratic], *(own.nodes for own in densities.in_sql)]
    others.append(where(~(laws.are(NORMAL) | laws.are(UNIFORM))))
    is_other = flags_of(densities.component[chain(others)], len(densities.component))[component]
    numbers = where(is_wanted[:count] & ~direct.is_independent & ~is_other)
    if not may_solve or not len(numbers) or (gaussian := _gaussian(densities, numbers)) is None:
        return direct
    for test in (_is_proper, _is_unbounded):
        kept = where(~flags_of(gaussian.component[~test(densities, numbers, gaussian)], count)[gaussian.component])
        if not len(kept):
            return direct
        if len(kept) < len(numbers):
            numbers, gaussian = numbers[kept], gaussian.take(kept)
    place = nowhere.copy()
    place[numbers] = indices(len(numbers))
    return replace(direct, gaussian=gaussian, place=place)


def _gaussian(densities: Densities, numbers: Ints) -> Gaussian | None:
    """As if no prior had bounds."""
    from scipy.sparse import diags_array

    laws, terms = (
        densities.laws.take(numbers),
        where(flags_of(numbers, len(densities.component))[densities.reads.heads]),
    )
    layers, gates, _ = densities.layers_for(terms, indices(0))
    (one, other), is_normal = laws.parameters.T[:2], laws.are(NORMAL)
    centre, prior = (
        np.where(is_normal, one, (one + other) / 2),
        np.where(is_normal, 1, _FLAT) / np.where(is_normal, other, other - one) ** 2,
    )
    found = quadratic(layers, gates, Forms(layers, ints(np.searchsorted(numbers, layers.drawn[1]))), centre)
    if found is None:
        return None
    precision = found[0] + diags_array(prior)
    return Gaussian(precision=precision, centre=centre, slope=found[1], component=densities.component[numbers])


def _is_proper(densities: Densities, numbers: Ints, gaussian: Gaussian) -> Flags:
    low, high = densities.laws.take(numbers).support
    for own in numbers[(gaussian.precision.diagonal() <= 0) & (np.isinf(low) | np.isinf(high))][:1]:
        factor = densities.terms.factor[densities.reads.owners[densities.reads.data == own]]
        names = " together with ".join(dict.fromkeys(densities.names[k] for k in factor))
        raise Error(
            f"{names} rewards a number without limit as it grows, so there is no distribution; is a sign wrong?"
        )
    return gaussian.is_definite


def _is_unbounded(densities: Densities, numbers: Ints, gaussian: Gaussian) -> Flags:
    """Whether the bounds are too far to matter."""
    low, high = densities.laws.take(numbers).support
    room, at = np.minimum(gaussian.mean - low, high - gaussian.mean), where(np.isfinite(low) | np.isfinite(high))
    each = Linear.each(at)
    room[at] /= np.sqrt(gaussian.variances(each))
    return np.asarray(room > _FAR_ENOUGH)
