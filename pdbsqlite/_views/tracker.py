"""Tracks rows that are stored, to be combined by `any_of` with others that this run knows nothing of.

With h = -log(1 - p), a union's variance is exp(-2 sum(h)) sum(variance / (1 - p)**2). If each part's term of that sum
is within tolerance**2 f(h), where f is exp(2h) with its tangent through the origin, so is the union's, since f is
convex and f(0) = 0. Then any union meets the tolerance, whichever parts are later added or taken away.
"""

import math
from dataclasses import replace

import numpy as np

from pdbsqlite._estimation.allotment import Demand
from pdbsqlite._estimation.combining import Atoms, Combined, drifting, largest, total
from pdbsqlite._estimation.tracker import Review, Tracker
from pdbsqlite._evaluation.answer_rows import Estimates
from pdbsqlite._graph.ragged import Flags, Reals, flags_of, indices, number

# A variance that rests on fewer independent visits is mostly luck, and sampling further on it would dilute them.
_MEASURED_VISITS = 25


class AtomTracker(Tracker):
    """A row's last column says which part it is. The others are the answer that it is part of."""

    def _demand(self, atoms: Atoms, combined: Combined) -> Demand:
        alone, chance, variance = super()._demand(atoms, combined), combined.estimates.probability, combined.variance
        columns = self.rows.columns(indices(len(self.rows)))[:-1]
        answer, first = number([column.codes for column in columns], len(self.rows))
        hazard = np.maximum(-np.log1p(-np.minimum(chance, -np.expm1(-0.5))), 1e-200)
        allowance = 2 * hazard * np.exp(1 - 2 * hazard) * self.tolerance**2

        def need(chance: Reals, variance: Reals, allowance: Reals) -> Reals:
            return np.asarray(variance / allowance * (chance**2 >= _MEASURED_VISITS * variance))

        of_parts = np.maximum(alone.of_answers, need(chance, variance, allowance))
        sums = [total(answer, own, len(first)) for own in (chance, variance, allowance)]
        return Demand(
            answer=answer[atoms.row],
            of_answers=np.maximum(largest(answer, of_parts, len(first)), need(*sums)),
            of_atoms=np.maximum(alone.of_atoms, (variance / allowance)[atoms.row] * (combined.share > 0)),
            baseline=largest(answer, alone.baseline, len(first)),
            is_drifting=drifting(atoms, answer[atoms.row], len(first)),
        )

    def review(self, is_warming: Flags, insists: Flags) -> Review:
        review = super().review(is_warming, insists)
        return replace(review, name=lambda rows: [row[:-1] for row in review.name(rows)])

    def _least(self, atoms: Atoms) -> Reals:
        """A rare row that is counted has the variance p / n, and is allowed 2e p tolerance**2."""
        is_counted = flags_of(atoms.unit[atoms.is_counted], len(self.samples)) | (not self.rows.are_fixed)
        return np.maximum(super()._least(atoms), is_counted / (2 * math.e * self.tolerance**2))

    def parts(self) -> tuple[Estimates, Reals, Reals]:
        """Also each row's variance and the floor of its error, which combine in different ways."""
        combined = self._combined(self._atoms())
        return combined.estimates, combined.variance, np.minimum(combined.floor, 0.5)
