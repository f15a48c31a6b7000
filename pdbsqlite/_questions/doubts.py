"""Says which rows of an estimate are doubtful, and what to try."""

import numpy as np

from pdbsqlite._estimation.schedule import DOUBT
from pdbsqlite._estimation.tracker import AGREEMENT
from pdbsqlite._graph.ragged import Flags, Reals
from pdbsqlite._options import Options
from pdbsqlite._result import Result

_NAMED_ROWS = 3


def doubts(result: Result, options: Options, is_short: bool, samples: int) -> str | None:
    statistics = result._statistics
    rhat, stderr = statistics["rhat"], statistics["stderr"]
    problems, remedies = [], []
    if is_short:
        problem = f"sampling stopped at the limit of {options.time_limit:g} seconds, with {samples:,} samples"
        with np.errstate(divide="ignore", invalid="ignore"):
            error = stderr / statistics["stddev"] if "stddev" in statistics else stderr
        if options.samples is None and (error > options.goal).any():
            problem += f"; stderr is above the tolerance for {_rows(result, error > options.goal, error, 'error')}"
        problems.append(problem)
        remedies.append("more seconds" if options.samples else "more seconds or a larger tolerance")
    disagrees = rhat > (DOUBT if options.samples else AGREEMENT)
    if disagrees.any():
        problems.append(f"the chains disagree on {_rows(result, disagrees, rhat, 'R-hat')}")
        if options.sampler in ("gibbs", "metropolis"):
            remedies.append("the default sampler, which moves variables together")
        if options.samples:
            remedies.append("more samples, or a tolerance in their place")
    return f"{'; '.join(problems)}. Try {', or '.join(remedies)}." if problems else None


def _rows(result: Result, doubtful: Flags, badness: Reals, measure: str) -> str:
    worst = np.flatnonzero(doubtful)[np.argsort(-badness[doubtful], kind="stable")]
    values = (result._values[k] for k in worst[:_NAMED_ROWS])
    shown = (
        f"{value[0] if len(value) == 1 else value!r:.60} ({measure} {badness[k]:.3g})"
        for value, k in zip(values, worst)
    )
    more = f" and {len(worst) - _NAMED_ROWS:,} more" if len(worst) > _NAMED_ROWS else ""
    return f"{'row' if len(worst) == 1 else 'rows'} {', '.join(shown)}{more}"
