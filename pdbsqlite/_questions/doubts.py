"""Says which rows of an estimate are doubtful, and what to try."""

import numpy as np

from pdbsqlite._estimation.combining import AGREEMENT
from pdbsqlite._estimation.schedule import DOUBT, Schedule
from pdbsqlite._estimation.tracker import Review
from pdbsqlite._graph.ragged import Flags, Reals
from pdbsqlite._options import Options

_NAMED_ROWS = 3


def doubts(schedule: Schedule, options: Options) -> str | None:
    review, movement = schedule.review, schedule.movement
    problems, remedies = [], []
    if schedule.is_short:
        limit, is_loose = options.time_limit, review.error > options.goal
        problems.append(f"sampling stopped at the limit of {limit:g} seconds, with {schedule.samples:,} samples")
        if options.samples is None and is_loose.any():
            problems.append(f"stderr is above the tolerance for {_rows(review, is_loose, review.error, 'error')}")
        remedies.append("more seconds" if options.samples else "more seconds or a larger tolerance")
    found = len(problems)
    disagrees = review.row_rhat > (DOUBT if options.samples else AGREEMENT)
    stuck, unproved = review.is_suspect & movement.is_stuck, review.is_suspect & movement.is_unproved
    if disagrees.any():
        problems.append(f"the chains disagree on {_rows(review, disagrees, review.row_rhat, 'R-hat')}")
    elif stuck.any():
        problems.append(f"the chains disagree on variables behind {_rows(review, review.rows_of(stuck))}")
    if review.row_is_drifting.any():
        problems.append(f"the chains had not left their starts behind for {_rows(review, review.row_is_drifting)}")
    if unproved.any():
        behind = _rows(review, review.rows_of(unproved))
        if (unproved & movement.has_one_start).any():
            problems.append(f"the chains share one start behind {behind}, since no other possible world was found")
            remedies.append("a factor with a penalty in place of the constraint")
        else:
            problems.append(f"variables behind {behind} never moved, and were not proved to be fixed")
            remedies.append("more chains" if options.proposal is None else "a proposal that changes them")
    if len(problems) > found and options.sampler in ("gibbs", "metropolis") and options.proposal is None:
        remedies.insert(schedule.is_short, "the default sampler, which moves variables together")
    if len(problems) > found and options.samples:
        remedies.append("more samples, or a tolerance in their place")
    return f"{'; '.join(problems)}. Try {', or '.join(remedies)}." if problems else None


def _rows(review: Review, doubtful: Flags, badness: Reals | None = None, measure: str = "") -> str:
    worst = np.flatnonzero(doubtful)
    worst = worst[np.argsort(-(review.error if badness is None else badness)[worst], kind="stable")]
    named = worst[:_NAMED_ROWS]
    if not len(worst) or not any(names := review.name(named)):
        return "the answer" + (f" ({measure} {badness[named[0]]:.3g})" if badness is not None else "")
    shown = (
        f"{name[0] if len(name) == 1 else name!r:.60}" + ("" if badness is None else f" ({measure} {badness[k]:.3g})")
        for name, k in zip(names, named)
    )
    more = f" and {len(worst) - _NAMED_ROWS:,} more" if len(worst) > _NAMED_ROWS else ""
    return f"{'row' if len(worst) == 1 else 'rows'} {', '.join(shown)}{more}"
