"""A question as the evaluators get it, for tests of the parts."""

from pdbsqlite._api.session import session_of
from pdbsqlite._questions.question import answers_for, control_for, evaluated, prepare_query


def question_for(db, query, options):
    control = control_for(db, options)
    with session_of(db).reading(db, options, control) as (snapshot, reader):
        prepared = prepare_query(snapshot, reader, query, options, most_left_out=0)
        return evaluated(reader, prepared, answers_for(reader, prepared, options), options), control
