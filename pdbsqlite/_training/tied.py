"""Finds and compiles the uncertain numbers that bear on the labels, or that are the labels."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._catalog.model import Model
from pdbsqlite._errors import Error, NoWorldError
from pdbsqlite._graph.ragged import Flags, Ints, Reals, chain, flags_of, indices, where
from pdbsqlite._grounding.densities import Densities, compile_densities
from pdbsqlite._grounding.grounding import Grounding
from pdbsqlite._sql.functions import as_number
from pdbsqlite._sql.schema import Column
from pdbsqlite._training.numbering import KeyNumbering
from pdbsqlite._variables.numbered import MISSING
from pdbsqlite._variables.numbers import NumberField
from pdbsqlite._variables.observed import Observed
from pdbsqlite._variables.reader import Reader


@dataclass(frozen=True, eq=False)
class KnownNumbers:
    field: NumberField
    positions: Ints
    values: Reals

    @property
    def variables(self) -> Ints:
        return self.positions + np.int32(self.field.first_variable)

    def fixed(self) -> NumberField:
        """The field in which these rows are certain."""
        at = self.positions
        return self.field.given(Observed(name="", keys=[], values=self.values.tolist(), positions=at, partners=at))


@dataclass(frozen=True, eq=False, kw_only=True)
class Tied:
    """The components that hold a label and a term. A feature's terms are its values."""

    free: Densities
    held: Densities  # the same, with the numbers that have labels as constants
    numbers: Ints  # as in `free`
    labels: Reals  # of those, or NaN
    holds: Flags  # the graph's variables; MISSING too, so that no part of the graph is empty
    parameters: Ints  # of the terms that have one
    source: str  # the labels' column
    variables: Ints  # the graph's number for each variable of the family that goes with it


@contextmanager
def under_labels(source: str) -> Iterator[None]:
    try:
        yield
    except NoWorldError as error:
        raise Error(f"with the labels in {source}, {error}") from None


def known_numbers(reader: Reader, field: NumberField, labels: Column, observed: Observed | None) -> KnownNumbers:
    """An observation takes the place of its row's label."""
    (raw,) = field.rows.columns(reader, [labels.name])
    given = np.array(raw.tolist(), object)
    if observed is not None:
        field.given(observed)  # for its errors
        given[observed.positions] = observed.values
    places = where(np.array([own is not None for own in given[field.free]], bool))
    positions = field.free[places]
    values = np.array(list(map(as_number, given[positions])), float)
    for bad in positions[~(field.laws.take(places).log_density(values) > -np.inf)][:1]:
        relation = field.rows.relation
        key = ", ".join(f"{name} {value!r}" for name, value in zip(relation.row_key, field.rows.keys(bad[None])[0]))
        raise Error(
            f"{relation.name}.{labels.name} is {given[bad]!r} in the row with {key}, "
            f"but that row's distribution for {field.column.name} has no such value"
        )
    return KnownNumbers(field, positions, values)


def tied_to_labels(
    reader: Reader,
    model: Model,
    grounding: Grounding,
    is_labelled: Flags,
    known: KnownNumbers | None,
    numbering: KeyNumbering,
    source: str,
) -> Tied | None:
    """None if there are none. `is_labelled` is for the graph's variables."""
    if known is None and not any(own.is_mixed for own in grounding.on_numbers):
        return None
    free = held = compile_densities(reader, model, grounding, numbering)
    count, component = len(free.laws), free.component
    labelled = free.nodes_of(where(is_labelled) if known is None else known.variables)
    is_tied = flags_of(component[labelled], len(component))[component] & free.is_weighed
    if known is None and not is_tied.any():
        return None
    labels = np.full(count, np.nan)
    if known is not None:
        labels[labelled], variables = (
            known.values,
            grounding.variables.with_field(known.field, known.fixed(), indices(0)),
        )
        with under_labels(source):
            held = compile_densities(reader, model, replace(grounding, variables=variables), numbering)
    parameters, numbers = free.terms.parameter[is_tied[free.reads.heads]], where(is_tied[:count])
    return Tied(
        free=free,
        held=held,
        numbers=numbers,
        labels=labels[numbers],
        holds=flags_of(chain([where(is_tied[count:]), np.array([MISSING])]), len(is_labelled)),
        parameters=parameters[parameters >= 0],
        source=source,
        variables=indices(len(is_labelled)),
    )
