"""The four queries of Wick, McCallum and Miklau (2010), fitted to a corpus."""

import apsw

# The word that is most evenly split between this tag and other names, in documents that mention a person.
# Words such as The, which are seldom part of a name, come last.
_AMBIGUOUS_WORD = """
SELECT string FROM token GROUP BY string HAVING sum(truth = :organization)
ORDER BY avg(truth = 'O') > 0.5,
         min(sum(truth = :organization AND doc_id IN (SELECT doc_id FROM token WHERE truth = :person)),
             sum(truth GLOB 'B*' AND truth <> :organization)) DESC,
         count(*) DESC, string
LIMIT 1
"""


def paper_queries(db: apsw.Connection) -> list[tuple[str, str]]:
    """The four queries, each after what it asks, in the tags of the corpus at hand."""
    first_tags = "SELECT truth FROM token WHERE truth GLOB 'B*' GROUP BY truth ORDER BY count(*) DESC, truth"
    tags = [tag for (tag,) in db.execute(first_tags)]
    person_tag = _tag_like(tags, ("B-PER",))
    organization_tag = _tag_like([tag for tag in tags if tag != person_tag] or tags, ("B-ORG", "B-CORP", "B-GROUP"))
    ambiguous = db.execute(_AMBIGUOUS_WORD, {"person": person_tag, "organization": organization_tag}).get
    person, organization, word = map(apsw.format_sql_value, (person_tag, organization_tag, ambiguous))
    return [
        ("Which words begin a person's name?", f"SELECT string FROM token WHERE label = {person}"),
        ("How many mentions of people are there?", f"SELECT count(*) FROM token WHERE label = {person}"),
        (
            "Which documents mention people as often as organizations?",
            "SELECT t.doc_id FROM token t\n"
            f"WHERE (SELECT count(*) FROM token t1 WHERE t1.label = {person} AND t.doc_id = t1.doc_id)\n"
            f"    = (SELECT count(*) FROM token t1 WHERE t1.label = {organization} AND t.doc_id = t1.doc_id)",
        ),
        (
            f"Who is mentioned in a document in which {word} is an organization?",
            "SELECT t2.string FROM token t1, token t2\n"
            f"WHERE t1.string = {word} AND t1.label = {organization}\n"
            f"  AND t1.doc_id = t2.doc_id AND t2.label = {person}",
        ),
    ]


def _tag_like(tags: list[str], prefixes: tuple[str, ...]) -> str:
    """The first tag that starts with one of the prefixes, or else the first of all."""
    return next((tag for tag in tags if tag.upper().startswith(prefixes)), tags[0])
