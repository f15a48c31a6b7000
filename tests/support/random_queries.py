"""SELECTs composed at random from every operator, over a small model whose worlds can be drawn exactly."""

import itertools
import random

from worlds import Model

TABLES = {"r": ["id", "g", "n", "w", "s", "d"], "u": ["id", "g", "x", "s"], "k": ["g", "n", "s"]}
NUMERIC = {"id", "g", "n", "w", "x"}

FUNCTIONS = ["nullif({}, {})", "min({}, 2, {})", "max({}, {})", "iif({} > 1, {}, 0)", "({} % {})", "length({} || {})"]
FUNCTIONS += [
    "({} IS {})",
    "(CASE WHEN {} > {} THEN 'many' END IS NOT NULL)",
    "round({} / 3.0, {})",
    "({} IS NOT FALSE)",
]

TIES = [
    "SELECT 0.8 FROM u a JOIN u b ON b.id = a.id + 1 WHERE a.x = b.x",
    "SELECT -0.7 FROM r a JOIN r b ON b.id = a.id + 1",
    "SELECT 0.5 * x FROM r JOIN u USING (id)",
]


def independent_model(seed):
    """r has uncertain rows, u the uncertain column x, and k nothing uncertain. d holds digits as text."""
    rng = random.Random(seed)

    def rows(count, *columns):
        return ", ".join(f"({i}, {', '.join(str(rng.choice(own)) for own in columns)})" for i in range(1, count + 1))

    g, n, s = [1, 1, 2, 3, "NULL"], [-3, 0, 1, 2, 2, "NULL"], ["'q'", "'Q'", "'r'", "'r'", "NULL"]
    w, d = [0.1, 0.2, 0.7, -1.5, 2, "NULL"], ["'1'", "'2'", "'02'", "NULL"]
    model = Model(
        f"""CREATE TABLE r(id INTEGER PRIMARY KEY, g INT, n INT, w REAL, s TEXT COLLATE NOCASE, d TEXT, p, rival);
            INSERT INTO r VALUES {rows(4, g, n, w, s, d, [0.5, 0.25, 0.4], [0])}; UPDATE r SET rival = id % 3;
            CREATE TABLE u(id INTEGER PRIMARY KEY, g, x INT, s TEXT); INSERT INTO u VALUES {rows(3, g, n, s)};
            CREATE TABLE k(id, g INT, n, s TEXT); INSERT INTO k VALUES {rows(3, g, n, s)};""",
        columns=[("u", "x", rng.choice(["[1, 2]", "[0, 2, null]", "[1, 2, 3]"]), "id < 3")],
        rows=[("r", "p", rng.choice([None, "rival"]))],
        factors=[("factor", "SELECT 0.3 * id FROM u WHERE x = 2")],
    )
    model.factors += [("factor", tie) for tie in rng.sample(TIES, rng.choice([0, 0, 1, 2]))]
    model.setup += rng.choice(["", "", "CREATE INDEX by_g ON r(g); CREATE INDEX by_x ON u(x DESC);"])
    return model, Composer(rng)


class Composer:
    """Every SELECT has the columns a and b, and b is a number. `outer` lists the columns that a subquery may read."""

    def __init__(self, rng):
        self._rng, self._aliases = rng, itertools.count()

    def _pick(self, *choices):
        """A choice may be a function, which is then called."""
        chosen = self._rng.choice(choices)
        return chosen() if callable(chosen) else chosen

    def _source(self, depth):
        alias = f"t{next(self._aliases)}"
        if depth and self._rng.random() < 0.5:
            return f"({self.select(depth - 1)}) {alias}", [(f"{alias}.a", False), (f"{alias}.b", True)]
        table = self._pick("r", "r", "r", "u", "u", "k")
        return f"{table} {alias}", [(f"{alias}.{name}", name in NUMERIC) for name in TABLES[table]]

    def _column(self, columns, numeric=False):
        return self._rng.choice([name for name, is_number in columns if is_number or not numeric])

    def _comparison(self):
        return self._pick("=", "=", "<>", "<", "<=", ">", ">=")

    def _number(self, leaf):
        return self._pick(
            leaf,
            leaf,
            leaf,
            lambda: f"({leaf()} {self._pick(*'+-*/')} {self._pick(leaf, 2, 0.5, 0, -3)})",
            lambda: f"coalesce({leaf()}, {self._pick(0, -1, leaf)})",
            lambda: f"CASE WHEN {leaf()} {self._comparison()} 1 THEN {leaf()} {self._pick('', 'ELSE 2')} END",
            lambda: self._pick("abs({})", "-{}", "CAST({} AS REAL)", "({} > 1)", "({} IS NULL)").format(f"({leaf()})"),
            lambda: self._pick(*FUNCTIONS).format(leaf(), self._pick(leaf, 1)),
        )

    def _aggregate(self, columns):
        value = self._column(columns, numeric=True)
        call = self._pick(
            "count(*)",
            f"count({self._pick('', 'DISTINCT ')}{self._column(columns)})",
            f"{self._pick('sum', 'sum', 'total', 'avg', 'min', 'max')}({self._pick('', '', 'DISTINCT ')}{value})",
        )
        return call + self._pick("", "", "", f" FILTER (WHERE {self._column(columns, numeric=True)} > 1)")

    def _scalar(self, depth, outer):
        source, columns = self._source(depth - 1)
        rest = f"FROM {source} WHERE {self._correlation(columns, outer)}"
        value = self._column(columns, numeric=True)
        return self._pick(
            f"(SELECT {self._aggregate(columns)} {rest})",
            f"(SELECT {value} {rest} ORDER BY 1 {self._pick('', 'DESC')})",
        )

    def _extreme(self, depth, outer):
        """It may be text."""
        source, columns = self._source(depth - 1)
        call = f"{self._pick('min', 'max')}({self._column(columns)})"
        return f"(SELECT {call} FROM {source} WHERE {self._correlation(columns, outer)})"

    def _correlation(self, columns, outer):
        return self._pick("1", f"{self._column(columns)} {self._comparison()} {self._column(outer)}") if outer else "1"

    def _condition(self, depth, columns):
        def number():
            return self._number(
                lambda: self._pick(self._column(columns, numeric=True), lambda: self._scalar(depth, columns))
            )

        def plain():
            return f"{self._column(columns)} {self._comparison()} {self._pick(self._column(columns), 1, 2, repr('q'))}"

        def inner():
            return self._condition(depth - 1, columns)

        if not depth:
            return self._pick(plain, "1", lambda: f"{self._column(columns)} IS NOT NULL")
        negation = self._pick("", "NOT ")
        return self._pick(
            plain,
            lambda: f"{negation}EXISTS ({self.select(depth - 1, columns)})",
            lambda: f"{self._column(columns)} {negation}IN ({self.select(depth - 1, columns, self._pick('a', 'b'))})",
            lambda: f"{number()} {self._comparison()} {self._pick(number, 1, 0.8)}",
            lambda: f"{self._column(columns)} {self._comparison()} {self._extreme(depth, columns)}",
            lambda: f"{number()} {negation}{self._pick('BETWEEN 1 AND 2', 'IN (0, 2)', 'IN (1, NULL)')}",
            lambda: f"{negation}({inner()} {self._pick('AND', 'OR')} {inner()})",
        )

    def _from(self, depth):
        sources, columns = self._source(depth)
        while self._rng.random() < 0.3 and len(columns) < 10:
            source, more = self._source(depth)
            on = f"{self._column(columns)} {self._pick('=', '=', '<')} {self._column(more)}"
            on += self._pick("", "", lambda own=columns + more: f" AND {self._condition(min(depth, 1), own)}")
            kind = self._pick("", "", "LEFT ", "LEFT ", *["RIGHT ", "FULL "] * (len(columns) <= 6))
            sources, columns = f"{sources} {kind}JOIN {source} ON {on}", columns + more
        return sources, columns

    def _core(self, depth, outer, only):
        sources, columns = self._from(depth)
        rest = f"FROM {sources} WHERE {self._pick('1', lambda: self._condition(depth, columns))}"
        rest, key = f"{rest} AND {self._correlation(columns, outer)}", self._column(columns)

        def total():
            return self._number(lambda: self._aggregate(columns))

        form = self._pick("rows", "rows", "rows", "groups", "groups", "one group", "window")
        if form == "window":
            call = self._pick("rank()", "row_number()", lambda: self._aggregate(columns).replace("DISTINCT", ""))
            parts = [
                f"PARTITION BY {self._column(columns)}",
                f"ORDER BY {self._column(columns)} {self._pick('', 'DESC')}",
            ]
            outputs = {"a": key, "b": f"{call} OVER ({self._pick(*parts, ' '.join(parts), '')})"}
        elif form == "rows":
            value = self._column(columns, numeric=True)
            outputs = {
                "a": key,
                "b": self._pick(value, value, lambda: self._scalar(depth, columns) if depth else value),
            }
        elif form == "groups":
            order = f"{total()} {self._pick('', 'DESC', 'NULLS LAST')}"
            ranked = self._pick(f"rank() OVER (ORDER BY {order})", f"row_number() OVER (ORDER BY {order}, {key})")
            outputs = {"a": key, "b": self._pick(total, total, total, ranked)}
            rest += f" GROUP BY {key}" + self._pick("", lambda: f" HAVING {total()} {self._comparison()} 1")
        else:
            outputs = {"a": self._pick("count(*)", "7", f"{self._pick('min', 'max')}({key})"), "b": total()}
        shown = ", ".join(f"{value} AS {name}" for name, value in outputs.items() if only in (None, name))
        if form == "one group" and only == "a":
            shown = "count(*) AS a"
        return f"SELECT {self._pick('', '', '', 'DISTINCT ')}{shown} {rest}"

    def _recursive(self):
        name = f"t{next(self._aliases)}"
        step = self._pick(
            f"n, b FROM {name} JOIN r ON g = a",
            f"x, g FROM {name} JOIN u ON id = a",
            f"d, n + 0 FROM {name} JOIN r ON {self._pick('id', 'd', '+d')} >= a",
        )
        seed = self._pick(1, 1, "'1'")
        table = f"{name}(a, b) AS (SELECT {seed}, 0 UNION SELECT {step})"
        return f"SELECT * FROM (WITH RECURSIVE {table} SELECT * FROM {name})"

    def select(self, depth, outer=(), only=None):
        """With `only`, it has just that column."""
        sql, chance = self._core(depth, outer, only), self._rng.random()
        if chance < 0.04 and not only:
            return self._recursive()
        if chance < 0.2:
            operator = self._pick("UNION", "UNION ALL", "INTERSECT", "EXCEPT")
            sql = f"{sql} {operator} {self._core(max(depth - 1, 0), outer, only)}"
        if self._rng.random() < 0.2:
            direction = self._pick("", "DESC", "NULLS LAST", "DESC NULLS FIRST")
            order = "1 {}" if only else self._pick("1 {}, 2", "2 {}, 1", "2 {}")
            sql += f" ORDER BY {order.format(direction)} LIMIT {self._pick(1, 2, '1 OFFSET 1', '1, 2', 0, -1)}"
        return sql
