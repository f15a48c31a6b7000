"""Solves the groupings one component at a time, where only pairs have weights.

Let W be what two nodes add by being together. Components are joined by the pairs whose W is not negligible. If no other
pair attracts, groupings that cross components weigh at most the product of 1 + exp(W) over those pairs, less 1, times
the rest. So the sum of exp(W) bounds their chance.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._graph.potentials import Entries, Tables
from pdbsqlite._graph.ragged import (
    Flags,
    Ints,
    Ragged,
    Reals,
    chain,
    connect,
    flags_of,
    indices,
    ints,
    links,
    number,
    where,
)
from pdbsqlite._kinds.clusters.chain import ClusterChain
from pdbsqlite._kinds.clusters.clustering import Clustering
from pdbsqlite._native.base import Watch

MOST_GROUPINGS = 4200  # of one component: all those of eight rows
_MOST_ENTRIES = 2e7  # in all the tables; chosen to bound memory
_DROPPED_PAIRS = 1e-9  # their chances together; chosen as less than rounding elsewhere


@dataclass(frozen=True, eq=False, kw_only=True)
class Listing:
    """Components of several nodes. One whose groupings are too many has none."""

    components: Ragged
    groupings: Ragged  # component -> their log weights
    first_rows: Ragged  # grouping -> for each of the component's nodes, its cluster's first row
    left_out: float  # a bound on the chance of the groupings that are not listed

    @property
    def nodes(self) -> Ints:
        """Of each of `first_rows`."""
        return ints(self.components.take(self.groupings.owners).data)

    def unlisted_rows(self, clustering: Clustering) -> Flags:
        nodes = self.components.take(where(self.groupings.lengths == 0)).data
        return flags_of(nodes, len(clustering.members))[clustering.node]


def _together(clustering: Clustering, each_pair: float) -> Reals:
    """W for each of `partners`."""
    partners, rows = clustering.partners, clustering.members.lengths.astype(float)
    return np.asarray(clustering.pair_weights + each_pair * rows[partners.owners] * rows[partners.data])


def _searched(clustering: Clustering, each_pair: float, ties: Flags, most: int, watch: Watch) -> Listing:
    partners = clustering.partners
    components = Ragged.grouping(*connect(len(partners), links(partners.owners[ties], partners.data[ties])))
    components = components.take(where(components.lengths > 1))
    native = ClusterChain(clustering, clustering.apart(), 0, 0, watch).native
    counts, left_out, first_rows, log_weights = native.groupings(components, each_pair, most)
    return Listing(
        components=components,
        groupings=Ragged.of(counts, log_weights),
        first_rows=Ragged.of(np.repeat(components.lengths, counts), first_rows),
        left_out=float(left_out.sum()),
    )


def listing_of(clustering: Clustering, most_left_out: float, watch: Watch) -> Listing | None:
    """None if the components are not all but independent."""
    each_pair, nodes = clustering.each_pair, len(clustering.members)
    if each_pair is None or each_pair > 0:
        return None
    strays = (nodes * (nodes - 1) - len(clustering.partners.data)) / 2 * math.exp(each_pair)
    if strays > most_left_out:
        return None
    together = _together(clustering, each_pair)
    ties = together > math.log(_DROPPED_PAIRS / max(len(together), 1))
    found = _searched(clustering, each_pair, ties, MOST_GROUPINGS, watch)
    left_out = found.left_out + strays + float(np.exp(together[~ties]).sum()) / 2
    return replace(found, left_out=left_out) if left_out <= most_left_out else None


def best_grouping(clustering: Clustering, watch: Watch) -> tuple[Ints, Flags] | None:
    """A world, and the rows in which it is the best. No pair that attracts leads from those to the others."""
    each_pair = clustering.each_pair
    if each_pair is None or each_pair > 0:
        return None
    found = _searched(clustering, each_pair, _together(clustering, each_pair) > 0, 1, watch)
    first_row = ints(clustering.members.heads)
    first_row[found.nodes] = found.first_rows.data
    return first_row[clustering.node], ~found.unlisted_rows(clustering)


@dataclass(frozen=True, eq=False, kw_only=True)
class Stars:
    """A listing as a factor graph. Each component's grouping is a variable, which decides those of its rows.

    The world in which all are 0 is possible.
    """

    domains: Ragged  # node -> the rows that can be its cluster's first
    sizes: Ints  # of the groupings' variables
    tables: list[Tables]


def stars_of(listing: Listing, clustering: Clustering, first_variable: int, first_grouping: int) -> Stars | None:
    """The two numbers are those of the first row's variable, and of the first component's. None if it is too large."""
    members, groupings, count = clustering.members, listing.groupings, len(clustering.members)
    node = listing.nodes
    alone = where(~flags_of(node, count))
    owner, first_row = chain([node, alone]), chain([listing.first_rows.data, members.heads[alone]])
    option, first = number([owner, first_row], len(owner))
    options = Ragged.grouping(owner[first], count)
    choice: Ints = np.empty(len(first), np.int32)
    choice[options.data] = Ragged.counting(options.lengths).data
    component = np.zeros(count, np.int32)
    component[listing.components.data] = listing.components.owners
    is_open = options.lengths > 1
    areas = groupings.lengths[component[is_open]] * options.lengths[is_open].astype(float)
    if areas @ members.lengths[is_open] > _MOST_ENTRIES:
        return None
    tables, table = Ragged.of(ints(areas), np.full(int(areas.sum()), -np.inf)), ints(np.cumsum(is_open) - 1)
    place = Ragged.counting(groupings.lengths).data[listing.first_rows.owners]
    at = where(is_open[node])
    tables.data[ints(tables.start[table[node[at]]] + place[at] * options.lengths[node[at]] + choice[option[at]])] = 0
    rows, several = where(is_open[clustering.node]), where(groupings.lengths > 1)
    own, variable = clustering.node[rows], ints(np.cumsum(groupings.lengths > 1) - 1 + first_grouping)
    weights = groupings.take(several)
    weights.data[:] -= np.maximum.reduceat(weights.data, weights.start[:-1])[weights.owners] if len(several) else 0
    return Stars(
        domains=options.holding(ints(first_row[first][options.data])),
        sizes=weights.lengths,
        tables=[
            Tables([variable[several]], indices(len(several)), Entries.dense(weights)),
            Tables([variable[component[own]], rows + np.int32(first_variable)], table[own], Entries.dense(tables)),
        ],
    )
