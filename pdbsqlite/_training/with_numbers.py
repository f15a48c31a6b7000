"""Maximises the likelihood of labels on which uncertain numbers bear, by sampled gradients.

Steps suit the variance of the features. Where most of that is of numbers that the labels say little about, they are
far too short, as those of EM are. So short descents alternate with ever longer leaps in the way that they drift.
"""

from dataclasses import replace

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._graph.ragged import Reals, flags_of
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._training.lbfgs import Minimum
from pdbsqlite._training.likelihood import Objective, fit_likelihood
from pdbsqlite._training.number_chains import NumberChains, Runaway
from pdbsqlite._training.truth import Labelled
from pdbsqlite._training.whitened import Descent, Whitened
from pdbsqlite._variables.numbered import MISSING

# All chosen.
_SHORT_DESCENT, _MOST_LEAPS, _TURNS, _GROWTH = 24, 40, 3, 1.5  # steps; and the leaps end after so many turns uphill
_MOST_ROUNDS, _MOST_RETREATS, _SLOWING, _ROWS_FOR_A_PACE = 3, 3, 4, 64


def fit_with_numbers(
    labelled: Labelled, l2: float, steps: int | None, seed: int, control: Control
) -> tuple[Minimum, Reals]:
    """Also the weights' reach. Steps that lead to where there is no distribution are taken again, more slowly."""
    path = [np.zeros(labelled.family.count)]
    if len(labelled.family.parameters.entry) and (labelled.truth >= 0).any():
        path.append(fit_likelihood(labelled, labelled.family.reach(), l2, None, derive(seed, "graph"), control).weights)
    for retreat in range(_MOST_RETREATS + 1):
        try:
            return _Attempt(labelled, path, retreat, l2, derive(seed, retreat), control).fit(steps)
        except Runaway:
            del path[max(len(path) - 1, 1) :]
    raise Error(
        "in training, the factors and features reward a number without limit as it grows; "
        "bound the number or the features' pdb_value, or raise l2"
    )


class _Attempt:
    def __init__(self, labelled: Labelled, path: list[Reals], retreats: int, l2: float, seed: int, control: Control):
        """It starts at the last weights of `path`, to which each descent adds its own."""
        tied, whole = labelled.tied, labelled.family
        assert tied is not None
        family, places = whole.around(~tied.holds[tied.variables] | (tied.variables == MISSING))
        self._plain = replace(labelled, family=family, truth=labelled.truth[places], world=labelled.world[places])
        self._path, self._l2, self._seed, self._control = path, l2, seed, control
        self._chains, self._growth = NumberChains(labelled, seed, control), _GROWTH / (1 + retreats)
        # A standard error, which is the unit of a step, shrinks with the root of the rows.
        self._pace = max(labelled.rows / _ROWS_FOR_A_PACE, 1) ** 0.5 / _SLOWING**retreats
        self._reach = self._of_graph = whole.reach()
        self._is_in_graph = flags_of(whole.parameters.parameter, whole.count)

    def _descent(self, start: Reals, steps: int | None) -> Descent:
        self._control.report("warming up")
        of_terms = self._chains.tune(start)
        self._reach = np.where(of_terms > 0, of_terms + self._of_graph * self._is_in_graph, self._of_graph)
        plain = Objective(self._plain, self._reach, self._l2, derive(self._seed, len(self._path)), self._control)
        plain.sweeps = self._chains.chains
        descent = Whitened(plain, self._chains, start, self._reach, self._pace).descend(steps, self._control)
        self._path.append(descent.found.weights)
        return descent

    def _leap(self, before: Reals, last: Descent) -> Reals:
        """Returns where to go on from."""
        turns, start = 0, last.found.weights + self._growth * (last.found.weights - before)
        for _ in range(_MOST_LEAPS):
            earlier, last = last, self._descent(start, _SHORT_DESCENT)
            way = last.found.weights - earlier.found.weights
            was, now = earlier.gradient @ way, last.gradient @ way
            start = last.found.weights + way * (self._growth if now < 0 else -now / (now - was) if was < 0 else -0.5)
            if (turns := turns + int(now >= 0)) == _TURNS:
                return np.asarray(start)
        return last.found.weights

    def fit(self, steps: int | None) -> tuple[Minimum, Reals]:
        last = self._descent(self._path[-1], _SHORT_DESCENT)
        start = last.found.weights
        for _ in range(1 if steps else _MOST_ROUNDS):
            last = self._descent(start := self._leap(start, last), steps)
            if last.is_level or not last.has_mixed:
                break
        return replace(last.found, converged=last.found.converged and last.is_level and last.has_mixed), self._reach
