"""Says how much more each unit should be sampled, in a way that does not bias the rows.

Suppose that the units which happened to yield a rare row were sampled further, and the others not. The lucky ones
would be diluted and the rest stay at 0, and over many units that adds up to far more than the error bar. So the
units of one row go on together: either all are extended by one factor, or all start afresh. Only then may their
lengths follow their own samples, since those are not the ones reported.
"""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._estimation.combining import AGREEMENT, Atoms, Combined, largest, total
from pdbsqlite._graph.ragged import Array, Flags, Ints, Reals, flags_of

UNSEEN = 4  # visits expected of a state as likely as the tolerance, so that it goes unseen less than 2% of the time
_NOISY_DWELL = 2  # what independent samples can show by chance
MOST_GROWTH = 16  # of a unit's samples in one round; beyond it they start afresh, which lengthens the burn-in
_DOUBTFUL_GROWTH = 4  # chosen: all the rounds that are thrown away then cost a third of the last
_MARGIN = 1.15  # so that noise in the variances seldom calls for one more round


@dataclass
class Demand:
    """What the tolerance asks, as multiples of the samples kept. An *answer* is a row that a user will see."""

    answer: Array  # of each atom
    of_answers: Reals
    of_atoms: Reals  # if only those that matter to the error were sampled further
    baseline: Reals  # for each answer, the samples that its units would need if they mixed at once
    is_drifting: Flags  # for each answer


@dataclass
class Allotment:
    """For each unit."""

    samples: Reals  # to take in the next round; 0 if it is done
    is_fresh: Flags  # whether those replace the ones that it has


def visits_wanted(dwell: Reals, samples: Reals | float, tolerance: float) -> Reals:
    """The multiple of the samples that would show a state in which chains linger, were it as likely as the tolerance.

    Stays are exponential, so those that hold most of the probability are twice as long as the usual one.
    """
    return np.asarray(UNSEEN * 2 * np.maximum(dwell - _NOISY_DWELL, 0) / samples / tolerance)


def shortfall(variance: Reals, floor: Reals, tolerance: float) -> Reals:
    """The k for which `standard_error` of variance / k and floor / k is the tolerance."""
    return np.asarray(((np.sqrt(variance) + np.sqrt(variance + 4 * floor * tolerance)) / (2 * tolerance)) ** 2)


def allot_alone(samples: Reals, least: Reals | float, need: Reals, is_doubtful: Flags, is_warming: Flags) -> Allotment:
    """For units that share no row. `need` is a multiple of their samples, and `least` a number of them."""
    need = np.maximum(need, least / samples)
    is_fresh = is_warming | is_doubtful | (need > MOST_GROWTH)
    afresh = np.where(is_doubtful, _DOUBTFUL_GROWTH, np.minimum(_MARGIN * need, MOST_GROWTH))
    return Allotment(samples * np.where(is_fresh, afresh, (_MARGIN * need - 1) * (need > 1)), is_fresh)


def allot_together(
    atoms: Atoms,
    combined: Combined,
    demand: Demand,
    samples: Reals,
    least: Reals,
    sizes: Ints,
    is_doubtful: Flags,
    is_warming: Flags,
) -> Allotment:
    """The last four are for each unit."""
    answer, answers, units = demand.answer, len(demand.of_answers), len(samples)

    def any_atom(flags: Flags) -> Flags:
        return flags_of(answer[flags], answers)

    # An error means little while chains disagree, so the units in doubt go on alone. That is fair only if they are
    # the same as in the round before, and so not picked by the samples that the others keep.
    waits = any_atom(is_doubtful[atoms.unit] & ~combined.is_excused & (atoms.is_suspect | (combined.rhat > AGREEMENT)))
    is_unfair = any_atom(combined.rhat > AGREEMENT) & any_atom(atoms.has_turned & ~combined.is_excused)
    need = np.where(waits, 0, demand.of_answers)
    planned = np.maximum(demand.of_atoms, demand.baseline[answer] / atoms.samples) * ~waits[answer]
    planned = np.maximum(planned, np.minimum(need, 2)[answer])
    cost = atoms.samples * sizes[atoms.unit]
    is_cheaper_afresh = total(answer, planned * cost, answers) < (need - 1) * total(answer, cost, answers)
    repeats = is_unfair | demand.is_drifting
    restarts = repeats | (need > MOST_GROWTH) | is_cheaper_afresh

    is_fresh = is_warming | flags_of(atoms.unit[restarts[answer]], units)
    planned = np.maximum(planned, 2 * repeats[answer])
    need = np.where(is_fresh, largest(atoms.unit, planned, units, 1), largest(atoms.unit, need[answer], units))
    return allot_alone(samples, least, need, is_doubtful, is_fresh)
