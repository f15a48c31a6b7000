"""Listed groupings and clusters as a factor graph, in which the world of all zeros is possible.

A small component's grouping is one variable, which decides those of its rows. In a larger one, each node that can be a
cluster's first has a variable for which cluster that is, and hard pairs make those agree with the rows'.
"""

from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._graph.assemble import Assembler
from pdbsqlite._graph.potentials import Entries, Tables
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, chain, compact, flags_of, indices, ints, number, where
from pdbsqlite._kinds.clusters.clustering import Clustering
from pdbsqlite._kinds.clusters.listing import Listing, Listings
from pdbsqlite._native.base import Watch
from pdbsqlite._native.exact import Exact

_MOST_ENTRIES = 2e7  # in all the tables; chosen to bound memory
_ENTRIES_A_NODE, _SPARE_ENTRIES = 4096, 1e6  # of elimination; chosen as less than a chain over groupings would take
_MOST_LEFT = 3e7  # the cubes of components' nodes, since each pair may share each first row; chosen to bound memory
_TIE = 1e-9  # of equally likely groupings, the best has the most clusters


class Choices:
    """The first rows that each node's cluster can have, numbered as they first come."""

    def __init__(self, node: Array, first_row: Array, nodes: int) -> None:
        option, first = number([node, first_row], len(node))
        options = Ragged.grouping(node[first], nodes)
        choice: Ints = np.empty(len(first), np.int32)
        choice[options.data] = Ragged.counting(options.lengths).data
        self.domains, self.choice = options.holding(ints(first_row[first][options.data])), choice[option]


@dataclass(frozen=True, eq=False, kw_only=True)
class Part:
    """Its variables are the nodes', and then some of its own."""

    domains: Ragged  # node -> first rows; empty for a node that it does not serve
    weights: Ragged  # its own variables' log weights
    own: Ints  # for each hard pair, one of those variables
    node: Ints
    tables: Ragged  # of the pairs


def _stars(listing: Listing, nodes: int) -> Part | None:
    groupings, node = listing.log_weights, listing.nodes
    choices = Choices(node, listing.items.data, nodes)
    width, component = choices.domains.lengths, np.zeros(nodes, np.int32)
    component[listing.components.data] = listing.components.owners
    is_open, is_several = width > 1, groupings.lengths > 1
    areas = groupings.lengths[component[is_open]] * width[is_open].astype(float)
    if areas.sum() > _MOST_ENTRIES:
        return None
    tables, table = Ragged.of(ints(areas), np.full(int(areas.sum()), -np.inf)), np.cumsum(is_open) - 1
    at, grouping = where(is_open[node]), Ragged.counting(groupings.lengths).data[listing.items.owners]
    tables.data[tables.start[table[node[at]]] + grouping[at] * width[node[at]] + choices.choice[at]] = 0
    return Part(
        domains=choices.domains,
        weights=groupings.take(where(is_several)),
        own=ints(np.cumsum(is_several) - 1)[component[is_open]],
        node=where(is_open),
        tables=tables,
    )


def _covers(listing: Listing, first_rows: Array) -> Part | None:
    """A first node's variable is 0 if it heads no cluster of several."""
    clusters, nodes = listing.items, len(first_rows)
    served = listing.components.take(where(listing.log_weights.lengths > 0)).data
    head, heads = compact(clusters.heads)
    headed = Ragged.grouping(head, len(heads))
    value: Ints = np.empty(len(head), np.int32)
    value[headed.data] = Ragged.counting(headed.lengths).data + 1
    sizes, owner, member = headed.lengths + np.int32(1), head[clusters.owners], clusters.data
    weights = Ragged.of(sizes, np.zeros(int(sizes.sum())))
    weights.data[weights.start[head] + value] = listing.log_weights.data
    choices = Choices(chain([served, member]), first_rows[chain([served, heads[owner]])], nodes)
    pair, first = number([owner, member], len(member))
    width, is_head = choices.domains.lengths[member[first]], member[first] == heads[owner[first]]
    if sizes[owner[first]] @ width.astype(float) > _MOST_ENTRIES:
        return None
    rows = Ragged.counting(sizes[owner[first]])
    is_in = flags_of(rows.start[pair] + value[clusters.owners], len(rows.data))
    cells = Ragged.counting(width[rows.owners])
    row, table = cells.owners, rows.owners[cells.owners]
    follows = cells.data == choices.choice[len(served) :][first][table]
    # A node that heads nothing may still be its own first.
    is_allowed = np.where(is_in[row], follows, ~follows | is_head[table])
    return Part(
        domains=choices.domains,
        weights=weights,
        own=owner[first],
        node=member[first],
        tables=Ragged.of(rows.lengths * width, np.where(is_allowed, 0, -np.inf)),
    )


def _factors(part: Part, of_node: Ragged, first_own: int) -> list[Tables]:
    """Each of a node's variables gets its pairs."""
    weights, own, theirs = part.weights, indices(len(part.weights)), of_node.take(part.node)
    peaks = np.maximum.reduceat(weights.data, weights.start[:-1])[weights.owners] if len(own) else 0
    return [
        Tables([own + np.int32(first_own)], own, Entries.dense(weights.holding(weights.data - peaks))),
        Tables([part.own[theirs.owners] + np.int32(first_own), theirs.data], theirs.owners, Entries.dense(part.tables)),
    ]


def _eliminated(listing: Listing, part: Part, watch: Watch) -> tuple[Exact, Ints, Flags]:
    """Also the graph's component for each node, and whether each of the listing's is narrow enough."""
    nodes, components = len(part.domains), listing.components
    size = chain([np.maximum(part.domains.lengths, 1), part.weights.lengths])
    graph = Assembler(size).add(_factors(part, Ragged.rectangle(indices(nodes)[:, None]), nodes)).build()[0]
    allowed = _ENTRIES_A_NODE * components.lengths.astype(float) + _SPARE_ENTRIES / len(components)
    exact, component = Exact(graph.native, allowed.max(), 0, 0, watch), graph.component[:nodes]
    each = exact.entries[component] / np.bincount(component)[component]
    return exact, component, (components.sums(each[components.data]) <= allowed) & (listing.log_weights.lengths > 0)


def _narrow(listing: Listing, first_rows: Array, watch: Watch) -> tuple[Listing, Part] | None:
    """The components that elimination can hold. The others mix better by the moves of clusters."""
    if not len(listing.items) or (part := _covers(listing, first_rows)) is None:
        return None
    is_narrow = _eliminated(listing, part, watch)[2]
    if not is_narrow.all():
        listing = listing.only(is_narrow)
        part = _covers(listing, first_rows) if is_narrow.any() else None
    return None if part is None else (listing, part)


def best_grouping(listings: Listings, clustering: Clustering, watch: Watch) -> tuple[Ints, Flags]:
    """A world, and the rows in which it is the best."""
    first_rows, missing, clusters = ints(clustering.members.heads), listings.groupings.unlisted, listings.clusters
    best = first_rows.copy()
    best[listings.groupings.nodes] = listings.groupings.items.data
    weights = clusters.log_weights.holding(clusters.log_weights.data - _TIE * (clusters.items.lengths - 1))
    if (covers := _narrow(replace(clusters, log_weights=weights), first_rows, watch)) is not None:
        (exact, component, _), domains, missing = _eliminated(*covers, watch), covers[1].domains, covers[0].unlisted
        nodes = where(domains.lengths > 0)
        best[nodes] = domains.data[domains.start[nodes] + exact.best(compact(component[nodes])[1])[nodes]]
    return best[clustering.node], ~flags_of(missing.data, len(best))[clustering.node]


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupingTables:
    domains: Ragged  # node -> the rows that can be its cluster's first
    sizes: Ints  # of the variables that are not the rows'
    tables: list[Tables]
    missing: Ragged  # the components that they do not serve
    can_leave: bool  # whether those have their domains, so that a chain could give their values
    left_out: float


def tables_of(
    listings: Listings, clustering: Clustering, first_variable: int, first_spare: int, watch: Watch
) -> GroupingTables | None:
    """The two numbers are those of the first row's variable, and of the first to add. None if it is too large."""
    members, nodes = clustering.members, len(clustering.members)
    if (stars := _stars(listings.groupings, nodes)) is None:
        return None
    variables, parts = members.holding(members.data + np.int32(first_variable)), [stars]
    tables, missing = _factors(stars, variables, first_spare), listings.groupings.unlisted
    left_out = listings.untied + listings.groupings.left_out.sum()
    if (narrow := _narrow(listings.clusters, members.heads, watch)) is not None:
        clusters, covers = narrow
        parts, missing, left_out = [stars, covers], clusters.unlisted, left_out + clusters.left_out.sum()
        tables += _factors(covers, Ragged.rectangle(variables.heads[:, None]), first_spare + len(stars.weights))
        tables.append(followers(variables, covers.domains.lengths))
    can_leave = 0 < (missing.lengths.astype(float) ** 3).sum() <= _MOST_LEFT
    open_domains = _earlier_rows(missing if can_leave else Ragged.empty(), members.heads)
    known = [*((part.domains.owners, part.domains.data) for part in parts), open_domains]
    alone = where(~flags_of(chain([node for node, _ in known]), nodes))
    node, first_row = (chain(columns) for columns in zip(*known, (alone, members.heads[alone])))
    return GroupingTables(
        domains=Choices(node, first_row, nodes).domains,
        sizes=chain([part.weights.lengths for part in parts]),
        tables=tables,
        missing=missing,
        can_leave=can_leave,
        left_out=float(left_out),
    )


def _earlier_rows(components: Ragged, first_rows: Array) -> tuple[Ints, Ints]:
    """Each node, with each first row that its cluster could have."""
    others = components.take(components.owners)
    node, other = components.data[others.owners], first_rows[others.data]
    return ints(node[other <= first_rows[node]]), ints(other[other <= first_rows[node]])


def followers(variables: Ragged, width: Ints) -> Tables:
    """A node's other rows have the value of its first, which keeps them out of the loops."""
    node, first = variables.owners, variables.heads[variables.owners]
    at = where((first != variables.data) & (width[node] > 1))
    table, widths = compact(width[node[at]])
    equal = chain([np.where(np.eye(own), 0, -np.inf).ravel() for own in widths.tolist()], np.float64)
    return Tables([first[at], variables.data[at]], table, Entries.dense(Ragged.of(widths**2, equal)))
