"""Says how a query would be answered, and why."""

from pdbsqlite._control import Control
from pdbsqlite._questions.approach import approach
from pdbsqlite._questions.question import EVALUATORS, Question

_SERVES = {
    "compiled": "the answer is kept by native counters",
    "delta": "the answer is maintained from the rows that change",
    "naive": "the query is run again in every world",
}


def explanation(question: Question, control: Control) -> str:
    prepared, options, name = question.prepared, question.options, question.evaluator.name
    try:
        plan = approach(question, control)
    finally:
        question.evaluator.close()
    lines = [f"evaluator: {name} ({'as asked: ' * (options.evaluator != 'auto')}{_SERVES[name]})"]
    if options.evaluator == "auto":
        lines += [f"  not {other}: {prepared.declined[other]}" for other in EVALUATORS[: EVALUATORS.index(name)]]
    sampler = "exact" if plan.units is None else options.moves
    lines.append(f"sampler: {sampler} ({'as asked: ' * (sampler == options.sampler)}{plan.description})")
    grounding = prepared.grounding
    can_change = grounding.variables.can_change()
    sampled = prepared.subgraph.variables if prepared.composed is None else prepared.composed.variables
    touched, tied, grounded = (
        int(flags.sum()) for flags in (can_change[prepared.seen], can_change[sampled], can_change)
    )
    is_partial = any(rows.is_partial for rows in grounding.variables.rows.values())
    lines.append(
        f"variables: {touched} touched by the query, {tied} with those tied to them, "
        f"{grounded} grounded ({'only part' if is_partial else 'all'} of the model)"
    )
    lines += [
        f"slow: SQLite runs {factor} in full for each change, since {reason}"
        for factor, reason in grounding.slow.items()
    ]
    return "\n".join(lines)
