"""Hashes all that a component's groupings depend on, so that a view can tell whether it has changed."""

from hashlib import blake2b
from itertools import combinations

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.ragged import Ragged, compact, indices
from pdbsqlite._kinds.clusters.clustering import Clustering


def digests_of(clustering: Clustering, components: Ragged, control: Control) -> list[int]:
    """`components` holds rows. No factor may read a whole cluster's rows, and those on their number must be linear."""
    of_pair, of_size, _, of_count = clustering.askers()
    partners, place, found = clustering.partners, np.full(len(clustering.members), -1), []
    sizes = range(1, int(components.lengths.max(initial=0)) + 1)
    by_size = [of_size([size]) for size in sizes] if of_size else []
    by_count = [of_count([2]) - of_count([1])] if of_count else []
    for rows in map(components.__getitem__, range(len(components))):
        control.check()
        node, nodes = compact(clustering.node[rows])
        place[nodes], weights, at = indices(len(nodes)), np.zeros((len(nodes), len(nodes))), partners.positions(nodes)
        other = place[partners.data[at.data]]
        weights[at.owners[other >= 0], other[other >= 0]] = clustering.pair_weights[at.data[other >= 0]]
        place[nodes] = -1
        for one, own in enumerate(nodes.tolist() if clustering.factors.keys else ()):
            weights[one, clustering.are_kept_apart(own, nodes)] = -np.inf
        asked = [of_pair([*pair]) for pair in combinations(nodes.tolist(), 2)] if of_pair else []
        parts = (node, weights, np.array(asked), np.array(by_size[: len(rows)]), np.array(by_count))
        content = b"".join(own.size.to_bytes(8) + own.tobytes() for own in parts)
        found.append(int.from_bytes(blake2b(content, digest_size=8).digest()))
    return found
