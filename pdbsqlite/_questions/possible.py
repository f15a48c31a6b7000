"""Grounds the model and proves that it has a possible world, or names the declaration that rules them all out."""

from collections.abc import Sequence
from typing import Any

from pdbsqlite._catalog.model import Factor, Model
from pdbsqlite._errors import Error, NoWorld
from pdbsqlite._graph.ragged import Ints
from pdbsqlite._grounding.grounding import Grounding, ground, no_world, with_evidence
from pdbsqlite._grounding.snapshot import Snapshot
from pdbsqlite._questions.addresses import Addresses
from pdbsqlite._questions.python_hooks import PYTHON_FACTORS, with_python_factors
from pdbsqlite._sampling.search import can_forbid, possible_world
from pdbsqlite._variables.numbered import Scope
from pdbsqlite._variables.reader import Reader


def possible_grounding(
    snapshot: Snapshot, reader: Reader, scope: Scope, evidence: Factor | None, functions: Sequence[Any], model: Model
) -> tuple[Grounding, Ints]:
    """Also returns a possible world of its graph, near the stored one. `functions` are factors written in Python."""
    grounding = snapshot.grounding(reader, model, scope)
    try:
        world = _world_of(grounding, grounding.variables.stored_world(), reader)
    except NoWorld as failure:
        raise _blame(model, reader, scope, failure) from None
    culprit: object = evidence
    try:
        if evidence is not None:
            grounding = with_evidence(reader, model, grounding, evidence)
            world = _world_of(grounding, world, reader)
        if functions:
            culprit = PYTHON_FACTORS
            grounding = with_python_factors(grounding, Addresses(grounding.variables), functions)
            world = _world_of(grounding, world, reader)
    except NoWorld as failure:
        raise no_world(culprit, failure.proven) from None
    return grounding, world


def _world_of(grounding: Grounding, wanted: Ints, reader: Reader) -> Ints:
    for own, space in grounding.spaces.items():
        if own not in grounding.space_starts:
            grounding.space_starts[own] = space.starts(reader.control)
    graph = grounding.graph
    if not can_forbid(graph):
        return wanted
    if "possible" not in graph.memo:
        graph.memo["possible"] = possible_world(graph, wanted, 0, reader.control)
    return graph.memo["possible"]  # type: ignore[no-any-return]


def _can_forbid(grounding: Grounding) -> bool:
    return can_forbid(grounding.graph) or any(space.can_forbid for space in grounding.spaces.values())


def _blame(model: Model, reader: Reader, scope: Scope, failure: NoWorld) -> Error:
    """Leaves out every declaration without which there is still no world. Those that remain conflict."""
    suspects = [factor for factor in model.factors if _can_forbid(ground(reader, model, scope, [factor]))]
    for factor in list(suspects) if failure.proven else []:
        others = [other for other in suspects if other is not factor]
        grounding = ground(reader, model, scope, others)
        try:
            _world_of(grounding, grounding.variables.stored_world(), reader)
        except NoWorld as without:
            suspects = others if without.proven else suspects
    return no_world(" together with ".join(map(str, suspects)), failure.proven)
