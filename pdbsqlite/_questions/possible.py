"""Grounds the model and proves that it has a possible world, or names the declaration that rules them all out."""

from pdbsqlite._catalog.model import Factor
from pdbsqlite._errors import Error
from pdbsqlite._graph.ragged import Ints
from pdbsqlite._grounding.grounding import Grounding, ground, no_world, with_evidence
from pdbsqlite._grounding.reader import Reader
from pdbsqlite._grounding.snapshot import Snapshot
from pdbsqlite._grounding.variables import Scope
from pdbsqlite._sampling.starts import NoWorld, can_forbid, possible_world


def possible_grounding(
    snapshot: Snapshot, reader: Reader, scope: Scope, evidence: Factor | None
) -> tuple[Grounding, Ints]:
    """Also returns a possible world near the stored one."""
    grounding = snapshot.grounding(reader, scope)
    try:
        world = _world_of(grounding, grounding.variables.stored_world(), reader)
    except NoWorld as failure:
        raise _blame(snapshot, reader, scope, failure) from None
    if evidence is None:
        return grounding, world
    grounding = with_evidence(reader, snapshot.model, grounding, evidence)
    try:
        return grounding, _world_of(grounding, world, reader)
    except NoWorld as failure:
        raise no_world(evidence, failure.proven) from None


def _world_of(grounding: Grounding, wanted: Ints, reader: Reader) -> Ints:
    graph = grounding.graph
    if not can_forbid(graph):
        return wanted
    if "possible" not in graph.memo:
        graph.memo["possible"] = possible_world(graph, wanted, 0, reader.control)
    return graph.memo["possible"]  # type: ignore[no-any-return]


def _blame(snapshot: Snapshot, reader: Reader, scope: Scope, failure: NoWorld) -> Error:
    """Leaves out every declaration without which there is still no world. Those that remain conflict."""
    model = snapshot.model
    suspects = [factor for factor in model.factors if can_forbid(ground(reader, model, scope, [factor]).graph)]
    for factor in list(suspects) if failure.proven else []:
        others = [other for other in suspects if other is not factor]
        grounding = ground(reader, model, scope, others)
        try:
            _world_of(grounding, grounding.variables.stored_world(), reader)
        except NoWorld as without:
            suspects = others if without.proven else suspects
    return no_world(" together with ".join(map(str, suspects)), failure.proven)
