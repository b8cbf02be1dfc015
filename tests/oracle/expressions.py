"""Generates typed expressions, from templates in which `{INT}` stands for any integer expression, and so on."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from random import Random

from .tables import LITERALS, Type


@dataclass(frozen=True)
class Value:
    sql: str
    kind: Type


@dataclass(frozen=True)
class Scope:
    """What an expression may use."""

    values: tuple[Value, ...] = ()
    outer: tuple[Value, ...] = ()
    subqueries: int = 0
    """How deeply subqueries may still nest."""

    def local(self) -> "Scope":
        return Scope(self.values)

    def inner(self) -> "Scope":
        """The scope of a subquery, before it has a FROM."""
        return Scope((), self.values + self.outer, self.subqueries - 1)

    def of(self, values: tuple[Value, ...]) -> "Scope":
        return replace(self, values=values)


# `{T}` is the type that is asked for, and `{U}` is any one type. `<a|b>` is one of its choices.
ANY_TYPE = [
    "coalesce({T}, {T})",
    "ifnull({T}, {T})",
    "nullif({T}, {T})",
    "CASE WHEN {BOOL} THEN {T} ELSE {T} END",
    "CASE WHEN {BOOL} THEN {T} WHEN {BOOL} THEN {T} END",
    "CASE {U} WHEN {U} THEN {T} ELSE {T} END",
    "<greatest|least>({T}, {T})",
]
COMPARE = "<=|=|=|!=|«|«=|»|»=>"
TEMPLATES = {
    Type.INT: [
        "({INT} <+|-|+|*> {INT})",
        "({INT} </|%> <2|3|-2>)",
        "({INT} / nullif({INT}, 0))",
        "(- {INT})",
        "abs({INT})",
        "length({TEXT})",
        "CAST(floor({DECIMAL}) AS BIGINT)",
        "CAST({BOOL} AS INT)",
        "CAST(extract(<year|month|day|hour|minute|dow|doy|quarter|week> FROM {TIME}) AS BIGINT)",
        "<year|month|day|quarter|isodow>({DATE})",
        "(({DATE} - {DATE}) % 1000)",
        "(date_diff('<year|quarter|month|week|day|hour|minute>', {TIME}, {TIME}) % 1000)",
        "strpos({TEXT}, {TEXT})",
    ],
    Type.DECIMAL: [
        "({DECIMAL} <+|-> {DECIMAL})",
        "({DECIMAL} <+|-|*> <2|-3|0.5>)",
        "({DECIMAL} + {INT})",
        "(- {DECIMAL})",
        "abs({DECIMAL})",
        # Without the cast, DuckDB would round what meets a sum of these in a union.
        "CAST(<floor|ceil|round>({DECIMAL}) AS DECIMAL(18, 2))",
        "CAST(round({DECIMAL}, 1) AS DECIMAL(18, 2))",
        "CAST({INT} AS DECIMAL(18, 2))",
        "coalesce({DECIMAL}, 0)",
    ],
    Type.FLOAT: [
        "({FLOAT} <+|-|*> {FLOAT})",
        "({FLOAT} <+|*> {INT})",
        "({FLOAT} <*|/> <2|0.5>)",
        "<abs|floor|ceil>({FLOAT})",
        "(- {FLOAT})",
        "CAST({INT} AS FLOAT8)",
    ],
    Type.TEXT: [
        "<upper|lower|trim|reverse>({TEXT})",
        "({TEXT} || {TEXT})",
        "concat({TEXT}, {INT})",
        "substr({TEXT}, <1|2>, <1|2>)",
        "<left|right>({TEXT}, <1|2>)",
        "replace({TEXT}, 'A', {TEXT})",
        "CAST({INT} AS TEXT)",
        "CAST({DATE} AS TEXT)",
        "strftime({TIME}, '<%Y-%m|%H:%M|%d %b|%S.%f>')",
    ],
    Type.BOOL: [
        *[f"({{U}} {COMPARE} {{U}})"] * 6,
        f"({{INT}} {COMPARE} <{{DECIMAL}}|{{FLOAT}}>)",
        f"({{TIME}} {COMPARE} <{{DATE}}|'2024-03-08'>)",
        f"(CAST({{TIME}} AS TIME) {COMPARE} TIME '09:40:00')",
        f"({{TIME}} - {{TIME}} {COMPARE} INTERVAL '<1 day|30 minutes>')",
        *["({BOOL} <AND|OR> {BOOL})"] * 3,
        "(NOT {BOOL})",
        "({U} IS <|NOT >NULL)",
        "({BOOL} IS <|NOT ><TRUE|FALSE>)",
        "({U} IS <|NOT >DISTINCT FROM {U})",
        "({U} <|NOT >BETWEEN {U} AND {U})",
        "({U} <|NOT >IN ({u}, {u}<|, {u}|, {u}, {u}|, NULL>))",
        "({U} <|NOT >IN ({U}, {U}))",
        "({TEXT} <|NOT ><LIKE|ILIKE> '<A%|%b%|_|%|a>')",
    ],
    Type.DATE: [
        "CAST({TIME} AS DATE)",
        "({DATE} - <1|30>)",
        "CAST({DATE} - INTERVAL '<1 month|1 year|2 days>' AS DATE)",
        "CAST(date_trunc('<week|month|quarter|year>', {DATE}) AS DATE)",
        "last_day({DATE})",
    ],
    Type.TIME: [
        "({TIME} <+|-> INTERVAL '<1 month|1 day|90 minutes|1 second>')",
        "({TIME} + ({INT} % 50) * INTERVAL '<1 hour|1 day>')",
        "date_trunc('<minute|hour|day|week|month|year>', {TIME})",
        "time_bucket(INTERVAL '<15 minutes|4 hours|1 day|7 days|3 months>', {TIME})",
        "(CAST({TIME} AS DATE) + INTERVAL '16 hours')",
    ],
}


class Expressions:
    def __init__(self, random: Random, subquery: Callable[[Type, Scope], str], is_plain: bool) -> None:
        self.random = random
        self.is_plain = is_plain
        self.subquery = subquery

    def kind(self, scope: Scope) -> Type:
        """A type, most often one that the scope has."""
        if scope.values and self.random.random() < 0.85:
            return self.random.choice(scope.values).kind
        return self.random.choice(list(Type))

    def any(self, scope: Scope, depth: int = 2) -> Value:
        kind = self.kind(scope)
        return Value(self.of(kind, scope, depth), kind)

    def of(self, kind: Type, scope: Scope, depth: int = 2) -> str:
        random = self.random
        if self.is_plain:
            return self.plain(kind, scope, depth)
        if scope.subqueries > 0 and depth > 0 and random.random() < (0.2 if kind is Type.BOOL else 0.06):
            return self.subquery(kind, scope)
        if depth <= 0 or random.random() < (0.1 if kind is Type.BOOL else 0.5):
            return self.leaf(kind, scope)
        template = random.choice(
            ANY_TYPE if random.random() < (0.08 if kind is Type.BOOL else 0.3) else TEMPLATES[kind]
        )
        return self.fill(template, scope, depth - 1, kind)

    def plain(self, kind: Type, scope: Scope, depth: int) -> str:
        """A column, a constant or one comparison: what an optimizer draws conclusions from."""
        if kind is Type.BOOL and depth > 0 and self.random.random() < 0.8:
            tests = ["({U} <=|=|=|«|»=> {u})", "({U} = {U})", "({U} IS <|NOT >NULL)", "({U} IN ({u}, {u}))"]
            return self.fill(self.random.choice(tests), scope, 0)
        return self.leaf(kind, scope if self.random.random() < 0.85 else Scope())

    def fill(self, template: str, scope: Scope, depth: int, kind: Type = Type.INT) -> str:
        """Makes the choices of a template. A lower-case letter asks for a literal, and « and » are < and >."""
        random = self.random
        kinds = {"T": kind, "U": self.kind(scope)} | {each.name: each for each in Type}

        def operand(match: re.Match[str]) -> str:
            wanted = kinds[match[1].upper()]
            return random.choice(LITERALS[wanted]) if match[1].islower() else self.of(wanted, scope, depth)

        chosen = re.sub(r"<([^<>]*)>", lambda match: random.choice(match[1].split("|")), template)
        return re.sub(r"\{(\w+)\}", operand, chosen.replace("«", "<").replace("»", ">"))

    def leaf(self, kind: Type, scope: Scope) -> str:
        random = self.random
        own, outer = ([value.sql for value in values if value.kind is kind] for values in (scope.values, scope.outer))
        if outer and random.random() < (0.2 if own else 0.6):
            return random.choice(outer)
        if own and random.random() < 0.8:
            return random.choice(own)
        if random.random() < 0.06:
            return f"CAST(NULL AS {kind.value})"
        literal = random.choice(LITERALS[kind])
        return f"({literal})" if literal.startswith("-") else literal

    def link(self, left: tuple[Value, ...], right: tuple[Value, ...]) -> str:
        """A comparison between two sets of columns, most often an equality of ids or of text."""
        pairs = [(a, b) for a in left for b in right if a.kind is b.kind]
        keys = [(a, b) for a, b in pairs if a.kind in (Type.INT, Type.TEXT)]
        if not pairs:
            return "true"
        one, other = self.random.choice(keys if keys and self.random.random() < 0.7 else pairs)
        operator = self.random.choice(["="] * 8 + ["<", ">=", "!=", "IS NOT DISTINCT FROM"])
        return f"{one.sql} {operator} {other.sql}"
