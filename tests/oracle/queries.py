"""Generates queries: joins, groups, windows, set operations and subqueries of every kind."""

from dataclasses import dataclass
from random import Random

from .expressions import COMPARE, Expressions, Scope, Value
from .tables import COLUMNS, Type

# `{T}` is the type that is asked for. `@` is an ORDER BY that leaves no tie.
AGGREGATES_OF_ANY = [
    "<min|max>({T}) ?",
    "<min|max>({T}) ?",
    "<first|last|any_value>({T} @) ?",
    "(array_agg({T} @) ?)[<1|2>]",
]
AGGREGATES = {
    Type.INT: [
        "count(*) ?",
        "count(<|DISTINCT >{U}) ?",
        "CAST(sum(<||DISTINCT >{INT}) ? AS BIGINT)",
        "bit_or({INT}) ?",
    ],
    Type.DECIMAL: ["sum(<||DISTINCT >{DECIMAL}) ?"],
    Type.FLOAT: ["sum({FLOAT}) ?"],
    Type.TEXT: ["string_agg({TEXT}, '<,|>' @) ?"],
    Type.BOOL: ["<bool_and|bool_or>({BOOL}) ?"],
}
# Engines round these differently, so they stand only in the outermost select list.
INEXACT = [
    "avg(<{INT}|{DECIMAL}|{FLOAT}>) ?",
    "<stddev_samp|var_pop>({INT}) ?",
    "median({INT}) ?",
    "percentile_cont(0.25) WITHIN GROUP (ORDER BY {INT}) ?",
    "percentile_disc(<0.5|0.75>) WITHIN GROUP (ORDER BY <{INT}|{DECIMAL}>) ?",
    "sum({DECIMAL}) ? / 3",
]

# Window functions that treat peers alike, and those that need an order with no ties.
BY_PEERS = {
    Type.INT: ["<rank|dense_rank>()", "count(<*|{U}|DISTINCT {U}>) ?", "sum(<||DISTINCT >{INT}) ?", "bit_and({INT}) ?"],
    Type.DECIMAL: ["sum({DECIMAL}) ?"],
    Type.FLOAT: ["sum({FLOAT}) ?"],
    Type.BOOL: ["<bool_and|bool_or>({BOOL}) ?"],
}
BY_ROWS_OF_ANY = [
    "<lag|lead>({T}<|, 2|, 1, {T}>)",
    "<lag|lead>({T}<|, 2> IGNORE NULLS)",
    "<first_value|last_value>({T}<| IGNORE NULLS>)",
    "nth_value({T}, 2<| IGNORE NULLS>)",
]
BY_ROWS = {Type.INT: ["row_number()", "ntile(3)"], Type.TEXT: ["string_agg({TEXT}, '-') ?"]}
FRAMES = [
    "UNBOUNDED PRECEDING",
    "<1|2> PRECEDING",
    "BETWEEN <UNBOUNDED|2> PRECEDING AND 1 <PRECEDING|FOLLOWING>",
    "BETWEEN <CURRENT ROW|1 FOLLOWING> AND <2|UNBOUNDED> FOLLOWING",
    "BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING",
]


@dataclass(frozen=True)
class Source:
    """What follows FROM. No two of its different rows tie on `key`."""

    sql: str
    values: tuple[Value, ...]
    key: tuple[str, ...]


@dataclass(frozen=True)
class Query:
    sql: str
    kinds: tuple[Type, ...]
    is_ordered: bool = False


class Generator:
    """Makes one query. If `leaves_ties`, its answer rests on natural order, so no other engine can check it.

    If `is_plain`, it has only columns and constants for values, and more unions, sorts and limits. An optimizer knows
    which of those values are constant, equal or sorted, and takes short cuts that deep expressions would hide.
    """

    def __init__(self, seed: str) -> None:
        self.random = Random(seed)
        self.leaves_ties = self.chance(0.08)
        self.is_plain = self.chance(0.5)
        self.expressions = Expressions(self.random, self.subquery, self.is_plain)
        self.names = 0
        self.ctes: list[tuple[str, Query]] = []
        self.tables_left = 4 if self.is_plain else 6

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def name(self, prefix: str) -> str:
        self.names += 1
        return f"{prefix}{self.names}"

    def statement(self) -> Query:
        if self.chance(0.08):
            self.ctes.append(("common", self.query(Scope(), None, 0)))
        elif self.chance(0.01):
            step = self.expressions.fill("c0 + 1, c1 <+|*> <2|c0> FROM common WHERE c0 « <1|4>", Scope(), 0)
            first = "SELECT id, coalesce(qty, 1) FROM accounts WHERE id < 3"
            self.ctes.append(("RECURSIVE common(c0, c1)", Query(f"{first} UNION ALL SELECT {step}", (Type.INT,) * 2)))
        query = self.query(Scope(subqueries=2), None, 2, is_outermost=True)
        heading = "".join(f"WITH {name} AS ({cte.sql}) " for name, cte in self.ctes)
        return Query(heading + query.sql, query.kinds, query.is_ordered)

    def query(self, scope: Scope, kinds: tuple[Type, ...] | None, depth: int, is_outermost: bool = False) -> Query:
        """A query whose columns are c0, c1 and so on."""
        if self.tables_left > 1 and self.chance(0.3 if self.is_plain else 0.1):
            left = self.select(scope, kinds, depth - 1, False)
            right = self.select(scope, left.kinds, depth - 1, False)
            operator = self.expressions.fill("<UNION|UNION|INTERSECT|EXCEPT><| ALL>", scope, 0)
            operator = "UNION ALL" if self.is_plain and self.chance(0.6) else operator
            query = Query(f"{left.sql} {operator} {right.sql}", left.kinds)
        else:
            query = self.select(scope, kinds, depth, is_outermost)
        if not self.chance((0.35 if is_outermost else 0.15) * (1 + self.is_plain)):
            return query
        positions = [str(at + 1) for at in range(len(query.kinds))]
        self.random.shuffle(positions)
        limit = self.random.choice(["", " LIMIT 1", " LIMIT 3", " LIMIT 4 OFFSET 2", " OFFSET 1"])
        return Query(f"{query.sql} {self.order_by([], positions)}{limit}", query.kinds, True)

    def order_by(self, keys: list[str], tie_breakers: list[str] | tuple[str, ...]) -> str:
        keys = keys + list(tie_breakers[: 1 if self.leaves_ties else None])
        directions = ["NULLS FIRST", "NULLS LAST", "DESC NULLS FIRST", "DESC NULLS LAST"]
        return "ORDER BY " + ", ".join(f"{key} {self.random.choice(directions)}" for key in keys)

    def varying(self, scope: Scope) -> Value:
        """An expression that uses a column of the scope's own."""
        for _ in range(3):
            value = self.expressions.any(scope.local(), 1)
            if any(column.sql in value.sql for column in scope.values):
                return value
        return self.random.choice(scope.values)

    def select(self, scope: Scope, kinds: tuple[Type, ...] | None, depth: int, is_outermost: bool) -> Query:
        random, expressions = self.random, self.expressions
        source = self.source(scope, depth)
        scope = scope.of(source.values)
        conditions = [expressions.link(source.values, scope.outer)] if scope.outer and self.chance(0.7) else []
        conditions += [
            expressions.of(Type.BOOL, scope) for _ in range(random.choice([0, 0, 1, 1, 2]) // (1 + len(conditions)))
        ]
        tail = f" WHERE {' AND '.join(conditions)}" if conditions else ""
        kinds = kinds or tuple(expressions.kind(scope) for _ in range(random.randint(1, 3)))
        key, inexact = source.key, []
        if self.chance(0.33):
            keys = list(dict.fromkeys(self.varying(scope) for _ in range(random.choice([0, 1, 1, 2]))))
            totals = [Value(self.aggregate(kind, scope, key), kind) for kind in (*kinds, Type.INT)]
            if is_outermost and self.chance(0.3):
                inexact = [self.decorated(random.choice(INEXACT), scope, key, Type.INT)]
            clause, more = self.group_by(keys)
            # Other engines let a subquery use only the keys that are columns, and only of a plain grouping.
            can_nest = all(value in source.values for value in keys) and not more
            grouped = Scope((*keys, *totals, *more), scope.outer)
            items = [total.sql if self.chance(0.5) else expressions.of(total.kind, grouped, 1) for total in totals[:-1]]
            if can_nest and keys and scope.subqueries > 0 and self.chance(0.15):
                items[-1] = self.subquery(kinds[-1], scope.of(tuple(keys)))
            having = f" HAVING {expressions.of(Type.BOOL, grouped, 1)}" if self.chance(0.25) else ""
            # Something must make it an aggregate, however the items came out.
            items[0] = items[0] if keys else totals[0].sql
            tail += clause + having
            scope, key = grouped, tuple(value.sql for value in (*keys, *more)) or (totals[0].sql,)
        else:
            items = [expressions.of(kind, scope) for kind in kinds]
        if self.chance(0.2):
            window = self.window(scope, key)
            for at in random.sample(range(len(kinds)), random.randint(1, len(kinds)) if self.chance(0.3) else 1):
                items[at] = (
                    self.window_call(kinds[at], scope, window)
                    if "HAVING" in tail or "GROUP" in tail or key == source.key
                    else items[at]
                )
            if self.chance(0.15):
                tail += f" QUALIFY row_number() OVER ({window[0]} {window[2]}) <= {random.randint(1, 2)}"
        distinct = "DISTINCT " if self.chance(0.1) and not inexact else ""
        named = ", ".join(f"{item} AS c{at}" for at, item in enumerate(items + inexact))
        return Query(f"SELECT {distinct}{named} FROM {source.sql}{tail}", kinds + (Type.FLOAT,) * len(inexact))

    def group_by(self, keys: list[Value]) -> tuple[str, list[Value]]:
        """The clause, and the value that tells its sets apart if it has several."""
        listed = ", ".join(key.sql for key in keys)
        if not keys or self.chance(0.8):
            return (f" GROUP BY {listed}" if keys else ""), []
        sets = self.random.choice(
            [f"ROLLUP ({listed})", f"CUBE ({listed})", f"GROUPING SETS (({listed}), ({keys[-1].sql}), ())"]
        )
        return f" GROUP BY {sets}", [Value(f"grouping({listed})", Type.INT)]

    def decorated(self, template: str, scope: Scope, key: tuple[str, ...], kind: Type) -> str:
        """Fills a call's template, in which `?` may become a FILTER."""
        template = template.replace(" ?", " FILTER (WHERE {BOOL})" if self.chance(0.2) else "")
        return self.expressions.fill(template, scope.local(), 1, kind).replace("@", self.order_by([], key))

    def aggregate(self, kind: Type, scope: Scope, key: tuple[str, ...]) -> str:
        if kind is Type.INT and scope.outer and self.chance(0.1):
            return f"count(CASE WHEN {self.expressions.link(scope.values, scope.outer)} THEN {scope.values[0].sql} END)"
        if len(key) == 1 and key[0].endswith(".id") and self.chance(0.1):
            return self.decorated(f"<arg_max|min_by>({{T}}, {key[0]})", scope, key, kind)
        own = AGGREGATES.get(kind, [])
        return self.decorated(
            self.random.choice(own if own and self.chance(0.7) else AGGREGATES_OF_ANY), scope, key, kind
        )

    def window(self, scope: Scope, key: tuple[str, ...]) -> tuple[str, Value, str]:
        """A PARTITION BY, a value to order by, and an ORDER BY that leaves no tie."""
        keys = [self.varying(scope).sql for _ in range(self.random.choice([0, 1, 1, 2]))]
        first = self.varying(scope)
        return f"PARTITION BY {', '.join(keys)}" if keys else "", first, self.order_by([first.sql], key)

    def window_call(self, kind: Type, scope: Scope, window: tuple[str, Value, str]) -> str:
        random = self.random
        partition, first, total_order = window
        frame = self.expressions.fill(random.choice(FRAMES), scope, 0)
        by_peers = [*BY_PEERS.get(kind, []), "<min|max>({T}) ?"]
        if self.chance(0.55):
            call = random.choice(by_peers + BY_ROWS_OF_ANY + BY_ROWS.get(kind, []) * 2)
            has_frame = not call.startswith(("<lag", "<rank", "row_", "ntile"))
            order = f"{total_order} ROWS {frame}" if has_frame else total_order
        else:
            call = random.choice(by_peers)
            order = self.order_by([first.sql], [])
            if "rank" in call or self.chance(0.4):
                order = order if "rank" in call or self.chance(0.6) else ""
            elif first.kind in (Type.TIME, Type.DATE) and self.chance(0.7):
                order += f" RANGE {frame.replace('1 ', 'ONE ').replace('2 ', 'TWO ')}"
                order = order.replace("ONE", "INTERVAL '1 day'").replace("TWO", "INTERVAL '40 days'")
            else:
                order += f" {'RANGE' if first.kind in (Type.INT, Type.DECIMAL) else 'GROUPS'} {frame}"
        call = f"{self.decorated(call, scope, (), kind)} OVER ({partition} {order})"
        return f"CAST({call} AS BIGINT)" if kind is Type.INT and call.startswith("sum") else call

    def table(self, scope: Scope, depth: int) -> Source:
        alias = self.name("t")
        if depth > 0 and self.tables_left > 1 and self.chance(0.45 if self.is_plain else 0.25):
            query = self.query(scope.of(()), None, depth - 1)
            return self.derived(f"({query.sql})", alias, query.kinds)
        self.tables_left -= 1
        if self.ctes and self.chance(0.5):
            return self.derived("common", alias, self.ctes[0][1].kinds)
        if self.chance(0.03):
            kinds = (Type.INT, self.random.choice(list(Type)))
            rows = ", ".join(f"({', '.join(self.expressions.leaf(kind, Scope()) for kind in kinds)})" for _ in range(3))
            return self.derived(f"(VALUES {rows})", alias, kinds)
        if self.chance(0.01):
            pivot = "PIVOT (max(qty) FOR sym IN ('A', 'B'))"
            return self.derived(
                f"(SELECT * FROM (SELECT live, sym, qty FROM trades) {pivot})", alias, (Type.BOOL, Type.INT, Type.INT)
            )
        return self.stored(self.random.choice(list(COLUMNS)), alias)

    @staticmethod
    def stored(table: str, alias: str) -> Source:
        values = tuple(Value(f"{alias}.{column}", kind) for column, kind in COLUMNS[table].items())
        return Source(f"{table} {alias}", values, (f"{alias}.id",))

    @staticmethod
    def derived(sql: str, alias: str, kinds: tuple[Type, ...]) -> Source:
        values = tuple(Value(f"{alias}.c{at}", kind) for at, kind in enumerate(kinds))
        columns = ", ".join(f"c{at}" for at in range(len(kinds)))
        return Source(f"{sql} {alias}({columns})", values, tuple(value.sql for value in values))

    def source(self, scope: Scope, depth: int) -> Source:
        if not scope.outer and self.tables_left > 1 and self.chance(0.08):
            return self.special_join()
        source = self.table(scope, depth)
        for _ in range(2):
            if self.tables_left > 0 and self.chance(0.2 if self.is_plain else 0.3):
                source = self.join(source, scope, depth)
        return source

    def join(self, left: Source, scope: Scope, depth: int) -> Source:
        expressions = self.expressions
        if self.chance(0.04):
            kind = expressions.kind(Scope(left.values))
            right = self.derived(
                expressions.fill("unnest(ARRAY[{T}, {T}])", Scope(left.values), 0, kind), self.name("t"), (kind,)
            )
            joined = f"CROSS JOIN {right.sql}"
        elif scope.subqueries > 0 and self.chance(0.15):
            query = self.query(scope.of(left.values).inner(), None, 0)
            right = self.derived(f"LATERAL ({query.sql})", self.name("t"), query.kinds)
            joined = f"{self.random.choice(['JOIN', 'LEFT JOIN'])} {right.sql} ON true"
        else:
            right = self.table(scope, depth)
            kind_of_join = self.random.choice(["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"])
            both = Scope(left.values + right.values, scope.outer, scope.subqueries if kind_of_join == "JOIN" else 0)
            more = (
                f" {self.random.choice(['AND', 'AND', 'OR'])} {expressions.of(Type.BOOL, both, 1)}"
                if self.chance(0.35)
                else ""
            )
            joined = f"{kind_of_join} {right.sql} ON {expressions.link(left.values, right.values)}{more}"
        return Source(f"{left.sql} {joined}", left.values + right.values, left.key + right.key)

    def special_join(self) -> Source:
        """A join by USING, or an as-of join."""
        self.tables_left -= 2
        left = self.stored("trades", self.name("t"))
        one, other = left.values[0].sql.split(".")[0], self.name("t")
        if self.chance(0.5):
            right = self.stored(self.random.choice(["quotes", "accounts"]), other)
            joined = self.expressions.fill(f"<|LEFT |RIGHT |FULL >JOIN {right.sql} USING (sym)", Scope(), 0)
            return Source(f"{left.sql} {joined}", left.values + right.values, left.key + right.key)
        keys = self.random.choice([["sym"], ["sym"], []])
        # Other engines settle ties in no stated way, so leave none.
        rows = f"(SELECT ts, {'sym' if keys else 'max(sym)'}, max(fee) FROM quotes GROUP BY {', '.join(['ts', *keys])})"
        right = self.derived(
            "(SELECT ts, sym, fee FROM quotes)" if self.leaves_ties else rows,
            other,
            (Type.TIME, Type.TEXT, Type.DECIMAL),
        )
        condition = "".join(f"{one}.sym = {other}.c1 AND " for _ in keys) + f"{one}.ts <«|«=|»|»=> {other}.c0"
        joined = f"ASOF {self.random.choice(['', 'LEFT '])}JOIN {right.sql} ON {self.expressions.fill(condition, Scope(), 0)}"
        return Source(f"{left.sql} {joined}", left.values + right.values, left.key)

    def subquery(self, kind: Type, scope: Scope) -> str:
        """An expression of some type that holds a subquery."""
        expressions, inner = self.expressions, scope.inner()
        if self.tables_left <= 0:
            return expressions.leaf(kind, scope)
        if kind is Type.BOOL and self.chance(0.85):
            if self.chance(0.35):
                return f"({self.random.choice(['', 'NOT '])}EXISTS ({self.query(inner, None, 1).sql}))"
            operands = [
                expressions.any(Scope(scope.values, scope.outer), 1) for _ in range(2 if self.chance(0.12) else 1)
            ]
            query = self.query(inner, tuple(operand.kind for operand in operands), 1)
            test = "<|NOT >IN" if len(operands) > 1 or self.chance(0.65) else f"{COMPARE} <ANY|ALL>"
            return (
                f"(({', '.join(operand.sql for operand in operands)}) {expressions.fill(test, scope, 0)} ({query.sql}))"
            )
        if self.chance(0.4):
            return f"({self.select(inner, (kind,), 1, False).sql} {self.order_by([], ['1'])} LIMIT 1)"
        source = self.source(inner, 1)
        own = inner.of(source.values)
        condition = expressions.link(source.values, inner.outer) if self.chance(0.7) else expressions.of(Type.BOOL, own)
        return f"(SELECT {self.aggregate(kind, own, source.key)} FROM {source.sql} WHERE {condition})"
