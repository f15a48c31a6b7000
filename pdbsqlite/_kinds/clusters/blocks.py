"""Divides the nodes into *blocks*, which no cluster crosses, whatever the factors outside the space say.

Let W be what two nodes add by being together, at most. Splitting every cluster by blocks shows that groupings which
cross them weigh at most the product of 1 + exp(W) over the pairs that cross, less 1, times the rest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import LimitError
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, Reals, chain, connect, links, number, where
from pdbsqlite._kinds.clusters.clustering import Clustering
from pdbsqlite._kinds.clusters.pulls import Pulls
from pdbsqlite._kinds.clusters.sizes import Sizes, by_pairs, sizes_of

_MOST_ENTRIES = 2e7  # in the tables of all the pairs, which is one block of 112 nodes; chosen to bound memory
_MOST_TRIED = 2e5  # pairs that constraints are asked about; chosen to bound the wait for an error


@dataclass(frozen=True, eq=False, kw_only=True)
class Blocks:
    clustering: Clustering
    nodes: Ragged  # of each block, in order of their first rows
    earlier: Ints  # for each pair within a block, the places of its two nodes in `nodes.data`
    later: Ints
    together: Reals  # what that pair adds, as far as factors are sums over pairs
    left_out: float


def blocks_of(
    clustering: Clustering, pulls: Callable[[], Pulls | None], most_left_out: float, name: str, control: Control
) -> Blocks:
    """`pulls` says what the other factors could add, if that is known."""
    sizes = sizes_of(clustering, control.watch())
    may_drop = sizes is not None and clustering.strangers * math.exp(min(sizes.each_pair, 0)) <= most_left_out
    found = pulls() if may_drop else None
    ties = None if sizes is None or found is None else _likely(clustering, sizes, found, most_left_out)
    pairs, left_out = ties or (_allowed(clustering, name, control), 0.0)
    nodes = _in_order(clustering, *connect(len(clustering.members), pairs))
    if (nodes.lengths.astype(float) ** 4).sum() / 8 > _MOST_ENTRIES:
        raise _too_large(name, nodes)
    earlier, later = _pairs_within(nodes)
    together = _together(clustering, nodes.data[earlier], nodes.data[later], control)
    return Blocks(
        clustering=clustering, nodes=nodes, earlier=earlier, later=later, together=together, left_out=left_out
    )


def _too_large(name: str, nodes: Ragged) -> LimitError:
    return LimitError(
        f"factors tie {name} to uncertain numbers, and {nodes.lengths.max():,} of its rows could be in one cluster, "
        "which is too many to sample with them. Keep strangers apart by a constraint; or penalise them, and let those "
        "factors only compare the clusters of two rows, with a log weight that has an upper bound"
    )


def _in_order(clustering: Clustering, block: Array, count: int) -> Ragged:
    order = np.argsort(clustering.members.heads)
    grouped = Ragged.grouping(block[order], count)
    return grouped.holding(order[grouped.data].astype(np.int32))


def _pairs_within(nodes: Ragged) -> tuple[Ints, Ints]:
    before = Ragged.counting(Ragged.counting(nodes.lengths).data, nodes.start[nodes.owners])
    return before.data, before.owners


def _likely(clustering: Clustering, sizes: Sizes, pulls: Pulls, most_left_out: float) -> tuple[Ragged, float] | None:
    """The pairs whose W is not negligible, and a bound on the chance that others are together."""
    partners, node, rows = clustering.partners, clustering.node, clustering.members.lengths.astype(float)
    each_pair, is_once = sizes.each_pair + pulls.each_pair, partners.owners < partners.data
    one = chain([partners.owners[is_once], node[pulls.one]])
    other = chain([partners.data[is_once], node[pulls.other]])
    pair, first = number([np.minimum(one, other), np.maximum(one, other)], len(one))
    with np.errstate(invalid="ignore"):  # what is forbidden stays so, however much it could gain
        most = np.bincount(pair, chain([clustering.pair_weights[is_once], pulls.most], float), len(first))
        one, other = one[first], other[first]
        most = np.nan_to_num(most + each_pair * rows[one] * rows[other], nan=-np.inf)
    strangers = len(rows) * (len(rows) - 1) // 2 - int((one != other).sum())
    strays = strangers and (strangers * math.exp(each_pair) if each_pair < 0 else math.inf)
    if strays > most_left_out / 2:
        return None
    is_tie = most > math.log(most_left_out / 2 / max(len(most), 1))
    ties = Ragged.stack([links(one[is_tie], other[is_tie]), pulls.compared.holding(node[pulls.compared.data])])
    block = connect(len(rows), ties)[0]
    return ties, strays + float(np.exp(most[block[one] != block[other]]).sum())


def _allowed(clustering: Clustering, name: str, control: Control) -> Ragged:
    """The pairs that no constraint keeps apart."""
    heads = clustering.members.heads
    labels = [key[heads] for key, are_labels in clustering.factors.keys if are_labels and (key >= 0).all()]
    group, first = number(labels, len(heads))
    nodes = _in_order(clustering, group, len(first))
    if (nodes.lengths.astype(float) ** 2).sum() / 2 > _MOST_TRIED + _MOST_ENTRIES**0.25 * len(heads):
        raise _too_large(name, nodes)
    one, other = (nodes.data[places] for places in _pairs_within(nodes))
    is_allowed = _together(clustering, one, other, control) > -np.inf
    return links(one[is_allowed], other[is_allowed])


def _together(clustering: Clustering, one: Array, other: Array, control: Control) -> Reals:
    partners, rows = clustering.partners, clustering.members.lengths.astype(float)
    pair, first = number([chain([one, partners.owners]), chain([other, partners.data])], len(one) + len(partners.data))
    weights = np.bincount(pair[len(one) :], clustering.pair_weights, len(first))[pair[: len(one)]].astype(float)
    weights += by_pairs(clustering, control.watch())[0] * rows[one] * rows[other]
    weights[_are_kept_apart(clustering, one, other)] = -np.inf
    if (of_pair := clustering.askers()[0]) is not None:
        for place in where(weights > -np.inf).tolist():
            control.check()
            weights[place] += of_pair([one[place], other[place]])
    return np.asarray(weights)


def _are_kept_apart(clustering: Clustering, one: Array, other: Array) -> Flags:
    found, by_node = np.zeros(len(one), bool), Ragged.grouping(other, len(clustering.members))
    for node in where(by_node.lengths > 0).tolist() if clustering.factors.keys else ():
        found[by_node[node]] = clustering.are_kept_apart(node, one[by_node[node]])
    return found
