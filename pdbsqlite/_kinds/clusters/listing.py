"""Solves the groupings one component at a time, where only listed pairs attract.

Let W be what two nodes add by being together, at most. Components are joined by the pairs whose W is not negligible,
their *ties*. If no other pair attracts, groupings with a cluster that its ties do not connect weigh at most the product
of 1 + exp(W) over those pairs, less 1, times the rest. So the sum of exp(W) bounds their chance.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdbsqlite._graph.ragged import Flags, Ints, Ragged, Reals, connect, ints, links, where
from pdbsqlite._kinds.clusters.chain import ClusterChain
from pdbsqlite._kinds.clusters.clustering import Clustering
from pdbsqlite._kinds.clusters.sizes import Sizes, sizes_of
from pdbsqlite._native.base import Watch

MOST_GROUPINGS = 4200  # of one component: all those of eight rows
MOST_CLUSTERS = 255  # with one first node: all those of nine rows
_DROPPED_PAIRS = 1e-9  # their chances together; chosen as less than rounding elsewhere


@dataclass(frozen=True, eq=False, kw_only=True)
class Listing:
    """Groupings or clusters, for components of several nodes. One that has too many has none."""

    components: Ragged
    log_weights: Ragged  # component -> those of what it has
    items: Ragged  # a grouping -> for each of the component's nodes, its cluster's first row; a cluster -> its nodes
    left_out: Reals  # for each component, a bound on the chance of what is not listed

    @cached_property
    def nodes(self) -> Ints:
        """Of each of the groupings' items."""
        return ints(self.components.take(self.log_weights.owners).data)

    @property
    def unlisted(self) -> Ragged:
        return self.components.take(where(self.log_weights.lengths == 0))

    def only(self, wanted: Flags) -> "Listing":
        """The other components have none."""
        kept = where(wanted[self.log_weights.owners])
        return replace(
            self,
            log_weights=Ragged.of(self.log_weights.lengths * wanted, self.log_weights.data[kept]),
            items=self.items.take(kept),
            left_out=self.left_out * wanted,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Listings:
    groupings: Listing
    clusters: Listing  # of the components that have too many groupings
    untied: float = 0  # a bound on the chance of any cluster that ties do not connect


def _together(clustering: Clustering, sizes: Sizes) -> Reals:
    """W for each of `partners`."""
    partners, rows = clustering.partners, clustering.members.lengths.astype(float)
    return np.asarray(clustering.pair_weights + sizes.each_pair * rows[partners.owners] * rows[partners.data])


def _components(clustering: Clustering, ties: Flags) -> Ragged:
    partners = clustering.partners
    components = Ragged.grouping(*connect(len(partners), links(partners.owners[ties], partners.data[ties])))
    return components.take(where(components.lengths > 1))


def _listed(
    clustering: Clustering, sizes: Sizes, components: Ragged, most: int, watch: Watch, ties: Flags | None = None
) -> Listing:
    native = ClusterChain(clustering, clustering.apart(), 0, 0, watch).native
    counts, left_out, items, lengths, weights = native.listed(components, sizes.each_pair, sizes.by_size, most, ties)
    return Listing(
        components=components,
        log_weights=Ragged.of(counts, weights),
        items=Ragged.of(lengths, items),
        left_out=left_out,
    )


def listings_of(clustering: Clustering, most_left_out: float, watch: Watch) -> Listings | None:
    """None if the components are not all but independent."""
    if (sizes := sizes_of(clustering, watch)) is None:
        return None
    strays = clustering.strangers and clustering.strangers * math.exp(sizes.each_pair)
    if strays > most_left_out:
        return None
    together = _together(clustering, sizes)
    ties = together > math.log(_DROPPED_PAIRS / max(len(together), 1))
    groupings = _listed(clustering, sizes, _components(clustering, ties), MOST_GROUPINGS, watch)
    return Listings(
        groupings=groupings,
        clusters=_listed(clustering, sizes, groupings.unlisted, MOST_CLUSTERS, watch, ties),
        untied=strays + float(np.exp(together[~ties]).sum()) / 2,
    )


def best_listings(clustering: Clustering, watch: Watch) -> Listings | None:
    """Each component's best grouping, or else the clusters that it may have. No pair that attracts leaves one."""
    if (sizes := sizes_of(clustering, watch)) is None:
        return None
    ties = _together(clustering, sizes) > 0
    best = _listed(clustering, sizes, _components(clustering, ties), 1, watch)
    return Listings(groupings=best, clusters=_listed(clustering, sizes, best.unlisted, MOST_CLUSTERS, watch, ties))
