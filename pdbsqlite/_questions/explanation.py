"""Says how a query would be answered, and why."""

from pdbsqlite._control import Control
from pdbsqlite._questions.approach import approach
from pdbsqlite._questions.choosing import LayeredQuestion, layered_approach
from pdbsqlite._questions.independent import IndependentAnswer
from pdbsqlite._questions.question import EVALUATORS, PreparedQuery, Question

_SERVES = {
    "compiled": "the answer is kept by native counters",
    "delta": "the answer is maintained from the rows that change",
    "naive": "the query is run again in every world",
}


def explanation(question: Question | LayeredQuestion, control: Control) -> str:
    lines = _of_chains(question, control) if isinstance(question, Question) else _of_layers(question, control)
    return "\n".join([*lines, *_of_variables(question.prepared)])


def _of_layers(question: LayeredQuestion, control: Control) -> list[str]:
    plan, layers = layered_approach(question, control), question.lineage.layers
    is_exact = not isinstance(plan, IndependentAnswer) or not plan.estimator.needs_samples
    asked = "as asked: " * (question.options.evaluator != "auto")
    return [
        f"evaluator: compiled ({asked}the lineage has {layers.truths + layers.numbers:,} gates in layers)",
        f"sampler: {'exact' if is_exact else 'independent'} ({plan.description})",
    ]


def _of_chains(question: Question, control: Control) -> list[str]:
    prepared, options, name = question.prepared, question.options, question.evaluator.name
    try:
        plan = approach(question, control)
    finally:
        question.evaluator.close()
    lines = [f"evaluator: {name} ({'as asked: ' * (options.evaluator != 'auto')}{_SERVES[name]})"]
    if options.evaluator == "auto":
        reasons = prepared.declined | ({"compiled": why} if isinstance(why := prepared.layered.get(False), str) else {})
        lines += [f"  not {other}: {reasons[other]}" for other in EVALUATORS[: EVALUATORS.index(name)]]
    sampler = "exact" if plan.units is None else options.moves
    return [*lines, f"sampler: {sampler} ({'as asked: ' * (sampler == options.sampler)}{plan.description})"]


def _of_variables(prepared: PreparedQuery) -> list[str]:
    grounding = prepared.grounding
    can_change = grounding.variables.can_change()
    sampled = prepared.subgraph.variables if prepared.composed is None else prepared.composed.variables
    touched, tied, grounded = (
        int(flags.sum()) for flags in (can_change[prepared.seen], can_change[sampled], can_change)
    )
    is_partial = any(rows.is_partial for rows in grounding.variables.rows.values())
    lines = [
        f"variables: {touched} touched by the query, {tied} with those tied to them, "
        f"{grounded} grounded ({'only part' if is_partial else 'all'} of the model)"
    ]
    lines += [
        f"slow: SQLite runs {factor} in full for each change, since {reason}"
        for factor, reason in grounding.slow.items()
    ]
    return lines
