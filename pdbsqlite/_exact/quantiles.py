"""Quantiles of sums whose *blocks* of terms are independent, without sampling.

Whole numbers are convolved exactly, and a sum with few outcomes is listed. Other reals are convolved on a grid.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._exact.linearity import Moments
from pdbsqlite._exact.read_once import Chances
from pdbsqlite._graph.distributions import ROUNDING, Distributions
from pdbsqlite._graph.layers import TRUE, Layer, Layers, Operation
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, Reals, chain, flags_of, indices, ints, number, where
from pdbsqlite._native.sums import sum_quantiles

# Sharing m values between the points of a grid moves their sum by a deviation of at most step * sqrt(m) / 2. This many
# tolerances of the sum's own deviation, over sqrt(m), keeps that to a quarter of what a quantile may be off by.
_STEP = 5
_POINTS_A_TERM = 3000  # convolving so many takes about as long as sampling the term
_SPARE_POINTS, _MOST_POINTS = 2e8, 2**22  # a tenth of a second; and 64 MB
_OUTCOMES_A_SUM, _MOST_OUTCOMES = 4096, 4_000_000  # chosen
_NEGLIGIBLE = 1e-15  # of a group's chance: a million terms then drop less than the rounding that quantiles allow for


@dataclass(frozen=True, eq=False, kw_only=True)
class _Sums:
    blocks: Ragged  # sum -> its blocks, which are numbered in order
    values: Ragged  # block -> the values that it takes
    chance: Reals

    def over_values(self, amounts: Array) -> Reals:
        return self.blocks.sums(self.values.sums(amounts))


def quantiles(
    layers: Layers,
    chances: Chances,
    moments: Moments,
    gate: Ints,
    present: Reals,
    stddev: Reals,
    tolerance: float,
    level: float,
    control: Control,
) -> Reals:
    """Each number's low and high, or NaN. Its deviation must be exact, and it is 0 in the worlds not `present`."""
    found, shares = np.full((len(gate), 2), np.nan), np.array([1 - level, 1 + level]) / 2
    base, scale, offset = moments.base[gate], moments.scale[gate], moments.offset[gate]
    is_wanted = (stddev > 0) & (base >= 0) & ((offset == 0) | (present == 1))
    for layer in (own for own in layers.layers if own.operation in (Operation.SUM, Operation.ONE_OF)):
        own = where(is_wanted & (base >= layer.first) & (base < layer.gates.stop))
        if len(own):
            sums, is_sound = _sums_of(layer, base[own] - layer.first, np.sign(scale[own]), chances)
            plain = _solve(sums, is_sound, present[own], stddev[own] / abs(scale[own]), tolerance, shares, control)
            found[own] = plain * abs(scale[own, None]) + offset[own, None]
    return found


def _sums_of(layer: Layer, rows: Ints, sign: Reals, chances: Chances) -> tuple[_Sums, Flags]:
    """A block is a gate with its opposite, a variable's leaves, or all of a ONE_OF. It is 0 if none of them holds."""
    inputs = layer.literals.positions(rows)
    owner, literals = inputs.owners, layer.literals.data[inputs.data]
    term, first = number([owner, literals], len(owner))
    value = np.bincount(term, layer.coefficient[inputs.data] * sign[owner], len(first))
    owner, literals, is_sound = owner[first], literals[first], np.ones(len(rows), bool)
    block = owner
    if layer.operation == Operation.SUM:
        gate, example = number([owner, literals >> 1], len(owner))
        block = chances.blocks(owner[example], literals[example], chances.is_leaf(literals[example]))[0][gate]
        overlaps = (literals & 1 == 1) & (literals != TRUE) & (np.bincount(block[example])[block] > 1)
        is_sound = ~flags_of(owner[overlaps], len(rows))
    block, first = number([block], len(block))
    chance = chances.of[literals]
    is_alone, none = np.bincount(block) == 1, 1 - np.bincount(block, chance)
    none = np.where(is_alone, chances.of[literals[first] ^ 1], np.where(none < ROUNDING, 0, none))
    block, value, chance = chain([block, indices(len(first))]), np.append(value, 0 * none), np.append(chance, none)
    possible = where(chance > 0)
    values = Ragged.grouping(block[possible], len(first))
    at, blocks = possible[values.data], Ragged.grouping(owner[first], len(rows))
    return _Sums(blocks=blocks, values=values.holding(value[at]), chance=chance[at]), is_sound


def _solve(
    sums: _Sums, is_sound: Flags, present: Reals, stddev: Reals, tolerance: float, shares: Reals, control: Control
) -> Reals:
    found, values = np.full((len(present), 2), np.nan), sums.values
    terms, extent = sums.over_values(values.data != 0), _extent(sums, stddev)
    is_whole = sums.over_values(values.data != np.rint(values.data)) == 0
    is_narrow = is_whole & (extent <= _POINTS_A_TERM)
    outcomes = np.exp2(np.minimum(sums.blocks.sums(np.log2(values.lengths)), 60))
    few = where(is_sound & ~is_narrow & (outcomes <= np.maximum(_OUTCOMES_A_SUM, terms + 1.5)))
    few = few[np.cumsum(np.maximum(outcomes - terms, 0)[few]) <= _MOST_OUTCOMES]
    listed = _listed(sums, few, present)
    found[few] = np.stack([listed.quantile(share) for share in shares], 1)

    expected = np.maximum(sums.over_values(sums.chance * (values.data != 0)) / present, 1)
    step = _STEP * tolerance * stddev / np.sqrt(expected)
    step = np.where(is_narrow | (is_whole & (step <= 1)), 1, step)
    rounding = np.where(is_whole & (step == 1), 0, np.minimum(sums.blocks.lengths, 24 + 9 * np.sqrt(expected)))
    points = extent / step + rounding + 2
    rest = where(is_sound & np.isnan(found[:, 0]) & (points <= _MOST_POINTS))
    rest = rest[np.argsort(points[rest], kind="stable")]
    rest = rest[np.cumsum((terms * (points - _POINTS_A_TERM))[rest]) <= _SPARE_POINTS]
    settings, start = np.stack([step, present, _NEGLIGIBLE * present], 1), sums.blocks.start
    for some in np.split(rest, np.flatnonzero(np.diff(np.cumsum((terms * points)[rest]) // _SPARE_POINTS)) + 1):
        control.check()
        room = int(points[some].max(initial=1))
        found[some] = sum_quantiles(start[some], start[some + 1], values, sums.chance, settings[some], shares, room)
    return np.where(is_whole[:, None], np.rint(found), found)


def _extent(sums: _Sums, stddev: Reals) -> Reals:
    """Over which a sum has mass that is not negligible: its range, or what Bernstein's bound leaves of it."""
    values, largest = sums.values, np.zeros(len(stddev))
    width = np.maximum.reduceat(values.data, values.start[:-1]) - np.minimum.reduceat(values.data, values.start[:-1])
    np.maximum.at(largest, sums.blocks.owners, width)
    return np.minimum(sums.blocks.sums(width), 17 * stddev + 24 * largest)


def _listed(sums: _Sums, rows: Ints, present: Reals) -> Distributions:
    """Takes in the first block of every sum, then the second, and so on."""
    first, blocks = sums.blocks.start[rows], sums.blocks.lengths[rows]
    owner, value, chance, done = indices(len(rows)), np.zeros(len(rows)), np.ones(len(rows)), []
    for place in count():
        goes_on = blocks[owner] > place
        done.append((owner[~goes_on], value[~goes_on], chance[~goes_on]))
        if not goes_on.any():
            break
        steps = sums.values.positions(first[owner[goes_on]] + place)
        before = where(goes_on)[steps.owners]
        owner, value = owner[before], value[before] + sums.values.data[steps.data]
        chance = chance[before] * sums.chance[steps.data]
    owner, value, chance = (np.concatenate(parts) for parts in zip(*done))
    # The chance of 0 is what the other values leave of the group's, since subtracting would round a rare group away.
    chance[value == 0] = 0
    zero = present[rows] - np.bincount(owner, chance, len(rows))
    owner, value = chain([owner, indices(len(rows))]), np.append(value, np.zeros(len(rows)))
    chance = np.append(chance, np.where(zero > 1e-12 * present[rows], zero, 0))
    return Distributions(ints(owner[chance > 0]), value[chance > 0], chance[chance > 0], len(rows))
