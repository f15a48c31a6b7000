"""numbskull's Gibbs sampler on a model given as arrays. Its compiled loop is called directly, to spare it overhead."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

AGREE, ALL_EQUAL_TO = 3, 12  # numbskull's factor functions EQUAL and AND_CAT


class Peer:
    def __init__(self, sizes: Any, function: int, factors: Sequence[tuple[Any, Any, Any]]) -> None:
        """`factors` are (variables, values, weights), with a row of variables and values for each weight."""
        import numbskull
        from numbskull import numbskulltypes as types

        distinct, which = np.unique(np.concatenate([weights for _, _, weights in factors]), return_inverse=True)
        weight, variable = np.zeros(len(distinct), types.Weight), np.zeros(len(sizes), types.Variable)
        weight["isFixed"], weight["initialValue"] = True, distinct
        variable["cardinality"], variable["dataType"] = sizes, function == ALL_EQUAL_TO
        factor = np.zeros(len(which), types.Factor)
        factor["factorFunction"], factor["weightId"], factor["featureValue"] = function, which, 1
        factor["arity"] = np.concatenate([np.full(len(scope), scope.shape[1]) for scope, _, _ in factors])
        factor["ftv_offset"] = np.cumsum(factor["arity"]) - factor["arity"]
        edges = np.zeros(factor["arity"].sum(), types.FactorToVar)
        edges["vid"] = np.concatenate([scope.ravel() for scope, _, _ in factors])
        edges["dense_equal_to"] = np.concatenate([values.ravel() for _, values, _ in factors])
        loader = numbskull.NumbSkull(quiet=True)
        loader.loadFactorGraph(weight, variable, factor, edges, np.zeros(len(sizes), bool), len(edges))
        self._graph, self._sizes, self._sweeps = loader.getFactorGraph(), sizes, 0
        self.sweep(counted=False)

    def sweep(self, counted: bool = True) -> None:
        from numbskull.inference import gibbsthread

        g = self._graph
        model = (g.weight, g.variable, g.factor, g.fmap, g.vmap, g.factor_index)
        gibbsthread(0, 1, 0, 0, *model, g.Z, g.cstart, g.count, g.var_value, g.weight_value, False, not counted)
        self._sweeps += counted

    def marginals(self, seconds: float) -> dict[tuple[int, int], float]:
        """The first tenth of the time is burn-in."""
        started = time.perf_counter()
        while (spent := time.perf_counter() - started) < seconds or not self._sweeps:
            self.sweep(counted=spent > seconds / 10)
        found = {}
        for variable, size in enumerate(self._sizes):
            shares = self._graph.count[self._graph.cstart[variable] :][:size] / self._sweeps
            found.update({(variable, k): p for k, p in enumerate([1 - shares[0], shares[0]] if size == 2 else shares)})
        return found
