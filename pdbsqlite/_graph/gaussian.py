"""Numbers whose log density is quadratic. With its precision Q = P' L D L' P, all else is a sparse solve."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from pdbsqlite._graph.forms import Forms, Linear
from pdbsqlite._graph.layers import Layers, Operation
from pdbsqlite._graph.ragged import Flags, Ints, Ragged, Reals, ints, number, where
from pdbsqlite._native.inverse import inverse_diagonal

_MOST_PRODUCTS = 30_000_000  # entries of Q; chosen to bound memory
_MOST_WORK, _AT_ONCE = 2e9, 4_000_000  # entries of the factors in all solves: a few seconds; and numbers in one
_LEAST_PIVOT = 1e-10  # of its entry of Q, below which rounding has left fewer than six digits


def quadratic(layers: Layers, gates: Ints, forms: Forms, centre: Reals) -> tuple[Any, Reals] | None:
    """The Q and b for which these gates add up to b'z - z'Qz / 2 and a constant, z being the numbers less `centre`.

    None if Q has too many entries.
    """
    from scipy.sparse import csr_array, diags_array

    count, weight = len(centre), np.bincount(gates, minlength=layers.numbers + 1).astype(float)
    precision, slope = csr_array((count, count)), np.zeros(count)
    for layer in (own for own in reversed(layers.layers) if own.makes_numbers):
        rows = where((forms.degree[layer.gates] == 2) & (weight[layer.gates] != 0))
        inputs, own = layer.literals.positions(rows), weight[layer.gates][rows]
        operand, coefficient = layer.operand[inputs.data], layer.coefficient[inputs.data]
        if layer.operation in (Operation.SUM, Operation.ONE_OF):
            np.add.at(weight, operand, coefficient * own[inputs.owners])
            continue
        operand, coefficient = operand.reshape(-1, 2), coefficient.reshape(-1, 2)
        at, side = np.nonzero(forms.degree[operand] == 2)
        constant = forms.of(operand[at, 1 - side]).offset * coefficient[at, 1 - side]
        scale = constant if layer.operation == Operation.PRODUCT else 1 / constant
        np.add.at(weight, operand[at, side], own[at] * coefficient[at, side] * scale)
        pairs = where((forms.degree[operand] == 1).all(1))
        (left, right), scale = map(forms.of, operand[pairs].T), own[pairs] * coefficient[pairs].prod(1)
        if left.variables.lengths.astype(float) @ right.variables.lengths > _MOST_PRODUCTS:
            return None
        one, other = left.matrix(count), right.matrix(count)
        product = one.T @ diags_array(scale) @ other
        precision = precision - product - product.T
        slope += one.T @ (scale * (other @ centre + right.offset)) + other.T @ (scale * (one @ centre + left.offset))
    linear = where(forms.degree == 1)
    return precision, slope + forms.of(linear).matrix(count).T @ weight[linear]


@dataclass(frozen=True, eq=False, kw_only=True)
class Gaussian:
    precision: Any
    centre: Reals
    slope: Reals
    component: Ints

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def __len__(self) -> int:
        return len(self.centre)

    def take(self, rows: Ints) -> "Gaussian":
        """Whole components."""
        precision = self.precision.tocsr()[rows][:, rows]
        return Gaussian(
            precision=precision, centre=self.centre[rows], slope=self.slope[rows], component=self.component[rows]
        )

    @cached_property
    def _factors(self) -> Any:
        """None if Q is singular."""
        from scipy.sparse.linalg import splu

        try:
            return splu(self.precision.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            return None

    @property
    def is_definite(self) -> Flags:
        """For each number, whether its pivot is soundly positive."""
        factors = self._factors
        if factors is None:
            return np.zeros(len(self), bool)
        pivots = factors.U.diagonal()[factors.perm_c]
        return np.asarray((factors.perm_r == factors.perm_c) & (pivots > _LEAST_PIVOT * abs(self.precision.diagonal())))

    @cached_property
    def mean(self) -> Reals:
        return np.asarray(self.centre + self._factors.solve(self.slope))

    @cached_property
    def _root(self) -> Any:
        """R, for which Q = R R'."""
        from scipy.sparse import diags_array

        factors = self._factors
        return (factors.L @ diags_array(np.sqrt(factors.U.diagonal()))).tocsr()[factors.perm_c]

    def draw(self, random: np.random.Generator, worlds: int) -> Reals:
        return np.asarray(
            self.mean[:, None] + self._factors.solve(self._root @ random.standard_normal((len(self), worlds)))
        )

    @cached_property
    def _diagonal(self) -> Reals:
        """Of the inverse of Q. NaN if it would take too long."""
        factors = self._factors
        lower = factors.L.tocsc()
        lower.sort_indices()
        if np.diff(lower.indptr).astype(float) @ np.diff(lower.indptr) > _MOST_WORK:
            return np.full(len(self), np.nan)
        found = inverse_diagonal(ints(lower.indptr), ints(lower.indices), lower.data, factors.U.diagonal())
        return np.asarray(found[factors.perm_c])

    def variances(self, forms: Linear) -> Reals:
        """NaN for those that would take too long."""
        found, single = np.zeros(len(forms)), where(forms.variables.lengths == 1)
        if len(single):
            own = forms.take(single)
            found[single] = own.weight**2 * self._diagonal[own.variables.data]
        rest = where((forms.variables.lengths > 1) | np.isnan(found))
        found[rest] = self._by_solving(forms.take(rest))
        return found

    @cached_property
    def _members(self) -> Ragged:
        return Ragged.grouping(self.component, int(self.component.max()) + 1)

    def _pieces(self, forms: Linear) -> tuple[Ints, Ints]:
        """A form's *piece* is its terms in one component. Gives each term's, and each piece's first term."""
        return number([forms.variables.owners, self.component[forms.variables.data]], len(forms.weight))

    def _solves(self, forms: Linear) -> Iterator[tuple[Ints, Reals]]:
        """Covariances with every number, as far as time allows. Pieces in different components share a column.

        With each matrix comes each term's column there, or -1.
        """
        variable, (piece, first) = forms.variables.data, self._pieces(forms)
        pieces = Ragged.grouping(self.component[variable[first]], len(self._members))
        slot = np.empty(len(first), np.int32)
        slot[pieces.data] = Ragged.counting(pieces.lengths).data
        slot, step = slot[piece], max(_AT_ONCE // len(self), 1)
        solves = int(min(slot.max(initial=-1) + 1, _MOST_WORK / self._factors.nnz))
        for begin in range(0, solves, step):
            column = ints(np.where((slot >= begin) & (slot < begin + step), slot - begin, -1))
            at, sides = where(column >= 0), np.zeros((len(self), column.max() + 1))
            sides[variable[at], column[at]] = forms.weight[at]
            yield column, self._factors.solve(sides)

    def _by_solving(self, forms: Linear) -> Reals:
        products = np.full(len(forms.weight), np.nan)
        for column, solved in self._solves(forms):
            at = where(column >= 0)
            products[at] = solved[forms.variables.data[at], column[at]] * forms.weight[at]
        return forms.sums(products)

    def covariances(self, forms: Linear) -> Linear:
        """Of each form with every number of its components. NaN for those that would take too long."""
        first = self._pieces(forms)[1]
        members = self._members.take(self.component[forms.variables.data[first]])
        found, term = np.full(len(members.data), np.nan), first[members.owners]
        for column, solved in self._solves(forms):
            at = where(column[term] >= 0)
            found[at] = solved[members.data[at], column[term[at]]]
        lengths = np.bincount(forms.variables.owners[term], minlength=len(forms))
        return Linear(Ragged.of(lengths, members.data), found, np.zeros(len(forms)))
