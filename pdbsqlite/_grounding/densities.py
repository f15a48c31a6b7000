"""Compiles the factors that read uncertain numbers into *terms*: gates whose sum is their log weight.

A *node* is an uncertain number or, after all those, a variable of the graph.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import apsw
import numpy as np

from pdbsqlite._catalog.model import Model
from pdbsqlite._errors import Declined, Error, LimitError, TooSlow
from pdbsqlite._graph.forms import Forms
from pdbsqlite._graph.laws import Laws
from pdbsqlite._graph.layers import CONSTANT, FALSE, FORBIDDEN, TRUE, Layers, Operation, pruned
from pdbsqlite._graph.ragged import Flags, Ints, Ragged, Reals, chain, connect, flags_of, indices, ints, where
from pdbsqlite._graph.spanning import Spanning
from pdbsqlite._graph.supports import read_by
from pdbsqlite._grounding.called import CalledWeigher
from pdbsqlite._grounding.cuts import cut_laws
from pdbsqlite._grounding.factors import OnNumbers, blaming, full_weigher
from pdbsqlite._grounding.grounding import Grounding, no_world
from pdbsqlite._grounding.layered import weighed_select
from pdbsqlite._grounding.moves import Moves
from pdbsqlite._grounding.tallies import FullWeigher
from pdbsqlite._grounding.weights import NumberKeys, keyed
from pdbsqlite._lineage.builder import Builder, always
from pdbsqlite._lineage.cells import Numbering
from pdbsqlite._lineage.drawn import Drawn, drawn_numbers, laws_of
from pdbsqlite._lineage.mathematics import ON_GATES, Real
from pdbsqlite._lineage.numbers import REAL, Numbers, combined, multiplied
from pdbsqlite._lineage.operators.compilation import Compilation
from pdbsqlite._lineage.operators.select import select_rule
from pdbsqlite._lineage.terms import Context
from pdbsqlite._variables.reader import Reader, not_a_weight

_ALONG_CHAINS = set(Operation) - {Operation.FIRST, Operation.REACH, Operation.TOP, Operation.RANK}
_MOST_UNMOVED = 7  # variables of one part; elimination holds the 40,320 entries of so many rows' groupings


@dataclass(frozen=True, eq=False, kw_only=True)
class Terms:
    gate: Ints
    forbidding: Ints  # the literal under which it is FORBIDDEN, if it is nothing but that; otherwise FALSE
    factor: Ints  # among `Densities.names`
    parameter: Ints  # while training, the one that it is to be multiplied by; otherwise -1

    def take(self, rows: Ints) -> "Terms":
        return Terms(**{name: array[rows] for name, array in vars(self).items()})


@dataclass(frozen=True, eq=False)
class InSql:
    """A term without gates: SQLite runs it in full, or else it is a function that is called."""

    factor: int
    weigher: FullWeigher | CalledWeigher
    reason: str  # why SQLite must, or empty
    nodes: Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Densities:
    laws: Laws  # the priors, cut by the constraints that only bound one number
    variable: Ints  # of each number, among the model's
    builder: Builder
    names: list[str]
    terms: Terms
    reads: Ragged  # term -> nodes
    is_quadratic: Flags  # of each term
    in_sql: list[InSql]
    component: Ints  # of each node
    moves: Sequence[Moves] = ()

    def nodes_of(self, variables: Ints) -> Ints:
        """One that cannot change has a node too, which no term reads."""
        place = np.searchsorted(self.variable, variables)
        is_number = np.append(self.variable, -1)[place] == variables
        return ints(np.where(is_number, place, variables + len(self.laws)))

    def moves_among(self, nodes: Ints) -> list[tuple[Moves, Ragged]]:
        """For some whole components, with each part as places among their nodes."""
        place, found = np.full(len(self.component), -1, np.int32), []
        place[nodes] = indices(len(nodes))
        for moves in self.moves:
            if len(parts := where(place[self.nodes_of(moves.parts.heads)] >= 0)):
                own = moves.among(parts)
                found.append((own, own.parts.holding(place[self.nodes_of(own.parts.data)])))
        return found

    @property
    def is_weighed(self) -> Flags:
        """For each node, whether a term reads its component, or it is too large to do without its moves."""
        large = [self.nodes_of(own.parts.heads[own.parts.lengths > _MOST_UNMOVED]) for own in self.moves]
        read = chain([self.reads.heads, *(own.nodes[:1] for own in self.in_sql), *large])
        return flags_of(self.component[read], len(self.component))[self.component]

    def weighted(self, multipliers: Reals) -> "Densities":
        """With each term multiplied."""
        builder, terms = self.builder.fork(), self.terms
        each = Ragged.rectangle(always(len(multipliers))[:, None])
        gates = builder.emit(Operation.ONE_OF, each, terms.gate, multipliers)
        return replace(self, builder=builder, terms=replace(terms, gate=gates))

    def layers_for(self, terms: Ints, priors: Ints) -> tuple[Layers, Ints, Ints]:
        """Also the gates of these terms and then of these numbers' priors, and the terms' forbidding literals."""
        builder, gates = self.builder.fork(), np.full(len(self.laws), CONSTANT, np.int32)
        for layer in (own for own in builder.layers if own.operation == Operation.DRAWN):
            gates[ints(layer.coefficient)] = indices(len(layer)) + layer.first
        unread = priors[gates[priors] == CONSTANT]  # but by SQL
        gates[unread] = drawn_numbers(builder, unread, np.zeros(len(unread)), np.zeros(len(unread)), REAL).gate
        found, laws = np.empty(len(priors), np.int32), self.laws.take(priors)
        for family, rows, parameters in laws.by_family():
            low, high = (np.clip(end[rows], FORBIDDEN, -FORBIDDEN) for end in laws.support)
            x = Real(builder, replace(Numbers.constants(low, REAL), gate=gates[priors[rows]], high=high))
            inside = family.log_inside(ON_GATES, x, *map(x.like, parameters))
            found[rows] = _as_gates(builder, always(len(low)), inside.numbers)
        own = self.terms.take(terms)
        layers, forbidding, numbers = pruned(
            builder.settings, builder.layers, own.forbidding, chain([own.gate, found, gates[priors]])
        )
        return layers, numbers[: len(terms) + len(priors)], forbidding


def _as_gates(builder: Builder, present: Ints, weights: Numbers) -> Ints:
    return builder.emit(Operation.ONE_OF, Ragged(indices(len(present) + 1), present), weights.gate, weights.coefficient)


def densities_of(reader: Reader, model: Model, grounding: Grounding) -> Densities:
    memo, key = grounding.graph.memo, ("densities", *grounding.on_numbers)
    if key not in memo:
        memo[key] = compile_densities(reader, model, grounding)
    # Functions and moves may be one call's, so they are not kept.
    return replace(with_called(memo[key], grounding.called, grounding.graph.size), moves=grounding.moves)


def with_called(densities: Densities, factors: list[Spanning], size: Ints) -> Densities:
    """`size` is that of the graph's variables."""
    if not factors:
        return densities
    names, terms = list(densities.names), list(densities.in_sql)
    for factor in factors:
        weigher = CalledWeigher(factor)
        nodes = densities.nodes_of(weigher.free)
        nodes = nodes[(nodes < len(densities.laws)) | (size[weigher.free] > 1)]
        names += [factor.name] * (factor.name not in names)
        if len(nodes):
            terms.append(InSql(names.index(factor.name), weigher, "", nodes))
        elif weigher.weigh(0 * weigher.free) == -np.inf:
            raise no_world(factor.name)
    ties = [Ragged.rectangle(own.nodes[None]) for own in terms]
    known = Ragged.grouping(densities.component, int(densities.component.max()) + 1)
    return replace(densities, names=names, in_sql=terms, component=connect(len(densities.component), known, *ties)[0])


def compile_densities(
    reader: Reader, model: Model, grounding: Grounding, number_keys: NumberKeys | None = None
) -> Densities:
    """With `number_keys`, a feature's terms are its values alone."""
    variables, graph = grounding.variables, grounding.graph
    builder, (laws, variable) = (
        Builder(variables.size if grounding.on_numbers else indices(0)),
        laws_of(variables.numbers),
    )
    drawn, parts, in_sql = Drawn(builder, variables.numbers, None), list[Terms](), list[InSql]()
    node = indices(len(graph)) + np.int32(len(laws))
    node[variable] = indices(len(laws))
    for place, own in enumerate(grounding.on_numbers):
        context = Context(reader, variables, own.factor.statement.bindings)
        keys = number_keys if own.factor.kind == "feature" else None
        with blaming(own.factor, reader):
            try:
                parts.append(_terms_of(context, own, place, builder, drawn, keys))
            except TooSlow:
                raise
            except (Declined, LimitError, apsw.SQLError, apsw.TooBigError, RecursionError) as reason:
                if keys is not None:
                    raise Error(f"{own.factor} cannot be trained, since SQLite must run it in full: {reason}") from None
                weigher = full_weigher(context, model, own.factor, own.summand)
                nodes = node[weigher.free]
                nodes = nodes[(nodes < len(laws)) | (graph.size[weigher.free] > 1)]
                in_sql += [InSql(place, weigher, str(reason), nodes)] * bool(len(nodes))
    names = [str(own.factor) for own in grounding.on_numbers]
    terms = Terms(**{name: chain([vars(part)[name] for part in parts]) for name in Terms.__annotations__})
    layers, forbidding, gates = pruned(builder.settings, builder.layers, terms.forbidding, terms.gate)
    forms = Forms(layers, layers.drawn[1])
    laws, is_cut, impossible = cut_laws(laws, layers, forms, forbidding)
    if len(impossible):
        raise no_world(" together with ".join(dict.fromkeys(names[own] for own in terms.factor[impossible])))
    reads = read_by(layers, gates, node[layers.variables], layers.drawn[1])
    is_quadratic = forms.degree[gates] <= 2
    if reads is None:  # they are one term, then
        if (terms.parameter >= 0).any():
            raise LimitError("the factors on uncertain numbers read too many of them at once to be trained")
        everything = Numbers.constants(np.ones(len(gates)), REAL)
        total = combined(builder, Operation.SUM, 0 * gates, always(len(gates)), replace(everything, gate=terms.gate), 1)
        terms, is_cut = replace(terms.take(indices(1)), gate=total.gate, forbidding=always(1, FALSE)), np.zeros(1, bool)
        reads, is_quadratic = Ragged.rectangle(chain([node[layers.variables], layers.drawn[1]])[None]), is_cut
    kept = where(~is_cut & (reads.lengths > 0))
    reads, of_graph = reads.take(kept), graph.components.holding(graph.components.data + np.int32(len(laws)))
    ties = [reads, of_graph, *(Ragged.rectangle(own.nodes[None]) for own in in_sql)]
    return Densities(
        laws=laws,
        variable=variable,
        builder=builder,
        names=names,
        terms=terms.take(kept),
        reads=reads,
        is_quadratic=is_quadratic[kept],
        in_sql=in_sql,
        component=connect(len(laws) + len(graph), *ties)[0],
    )


def _terms_of(
    context: Context, own: OnNumbers, place: int, builder: Builder, drawn: Drawn, number_keys: NumberKeys | None
) -> Terms:
    factor, select, uncertainty = own.factor, own.summand.select, own.summand.uncertainty
    if select is None or uncertainty is None:
        raise Declined(own.summand.reason)
    compilation = Compilation(
        context=context,
        numbering=Numbering(context.variables.size, ints),
        uncertainty=uncertainty,
        builder=builder,
        rule=select_rule,
        is_for_factor=True,
        drawn=drawn,
    )
    if number_keys is not None:
        rows = compilation.select(weighed_select(factor, select, keyed)).listed(builder, [0])
        keys, ones = rows.certain_at(0), Numbers.constants(np.ones(len(rows)), REAL)
        rows = replace(rows, columns=rows.columns[1:] or [ones])
    else:
        rows = compilation.select(weighed_select(factor, select) if factor.kind == "feature" else select)
    weights = Numbers.constants(np.full(len(rows), FORBIDDEN), REAL)
    if factor.kind in ("factor", "feature"):
        weights, *values = (Numbers.of(column).as_reals() for column in rows.columns)
        weights = multiplied(builder, weights, values[0]) if values else weights
    present, is_constant = builder.both(rows.present, weights.defined), weights.gate == CONSTANT
    is_hard = is_constant & (weights.low <= FORBIDDEN)
    if number_keys is not None and (is_hard & (present != FALSE)).any():
        raise not_a_weight(np.inf)
    if (is_hard & (present == TRUE)).any():
        raise no_world(factor)
    if (is_constant & (weights.low >= -FORBIDDEN) & (present == TRUE)).any():
        raise not_a_weight(np.inf)
    kept = where((present != FALSE) & ~(is_constant & ((present == TRUE) | (weights.low == 0))))
    gates = _as_gates(builder, present[kept], weights.take(kept))
    layers = pruned(builder.settings, builder.layers, indices(0), gates)[0]
    if any(layer.operation not in _ALONG_CHAINS for layer in layers.layers):
        raise Declined("it orders or follows uncertain rows")
    parameter = always(len(kept), -1) if number_keys is None else number_keys(factor, keys.take(kept).tolist())
    forbidding = ints(present * is_hard)[kept]
    return Terms(gate=gates, forbidding=forbidding, factor=always(len(kept), place), parameter=parameter)
