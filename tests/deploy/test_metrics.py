"""The dashboard, the alerts and the manual, against what a real node reports."""

import json
import re
from collections.abc import Iterator
from itertools import combinations, product
from typing import Any

import promql_parser
import pytest
import yaml
from plain import DEPLOY, Node, Secrets, eventually, section, secured

DASHBOARD = json.loads((DEPLOY / "grafana/backsight.json").read_text())
QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
[ALERTS] = [group["rules"] for group in yaml.safe_load((DEPLOY / "prometheus/alerts.yaml").read_text())["groups"]]

# Prometheus adds these to all that it scrapes.
TARGET_LABELS = {"job", "instance"}


@pytest.fixture(scope="module")
def node(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Node]:
    """It has answered one query, which it took for slow."""
    folder = tmp_path_factory.mktemp("metrics")
    with secured(Secrets.make(folder / "secrets"), folder, "--slow-query", "1ms") as node:
        node.call("read", "sql", "SELECT count(*) FROM artifacts")
        marks = ['method="Query"', "backsight_queries_slow_total 1"]
        eventually(lambda: all(mark in node.get("/metrics", "read")[1] for mark in marks), "the query is counted")
        yield node


@pytest.fixture(scope="module")
def scrape(node: Node) -> str:
    return node.get("/metrics", "read")[1]


@pytest.fixture(scope="module")
def labels(scrape: str) -> dict[str, set[str]]:
    """The names of the labels of each series."""
    series = re.findall(r"^(\w+)(\{.*\})? ", scrape, re.MULTILINE)
    return {name: set(re.findall(r'(\w+)="', pairs)) | TARGET_LABELS for name, pairs in series}


def labels_of(expression: promql_parser.Expr, labels: dict[str, set[str]]) -> set[str]:
    """The labels of an expression's result. Every series and label that it names must be there."""
    match expression:
        case promql_parser.VectorSelector():
            assert expression.name in labels
            assert {matcher.name for matcher in expression.matchers.matchers} <= labels[expression.name]
            return labels[expression.name]
        case promql_parser.MatrixSelector():
            return labels_of(expression.vector_selector, labels)
        case promql_parser.Call():
            return labels_of(expression.args[-1], labels)
        case promql_parser.BinaryExpr() if isinstance(expression.rhs, promql_parser.NumberLiteral):
            return labels_of(expression.lhs, labels)
        case promql_parser.BinaryExpr() if expression.modifier and expression.modifier.matching:
            shared = labels_of(expression.lhs, labels) & labels_of(expression.rhs, labels)
            assert set(expression.modifier.matching.labels) <= shared
            return labels_of(expression.lhs, labels)
        case promql_parser.BinaryExpr():
            assert labels_of(expression.lhs, labels) == labels_of(expression.rhs, labels)
            return labels_of(expression.lhs, labels)
        case promql_parser.AggregateExpr():
            kept = set(expression.modifier.labels if expression.modifier else [])
            assert kept <= labels_of(expression.expr, labels)
            return kept
    raise NotImplementedError(type(expression))


def test_the_dashboard_names_only_series_and_labels_that_a_node_has(labels: dict[str, set[str]]) -> None:
    for target in (target for panel in DASHBOARD["panels"] for target in panel["targets"]):
        query = promql_parser.parse(target["expr"].replace("$__rate_interval", "1m"))
        assert set(re.findall(r"\{\{(\w+)\}\}", target["legendFormat"])) <= labels_of(query, labels)
    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            [(selector, label)] = re.findall(r"^label_values\((.*), (\w+)\)$", variable["query"])
            assert label in labels_of(promql_parser.parse(selector), labels)


def test_the_dashboard_shows_every_metric(scrape: str) -> None:
    metrics = re.findall(r"^# TYPE (backsight_\w+)", scrape, re.MULTILINE)
    assert metrics and [metric for metric in metrics if not any(metric in query for query in QUERIES)] == []


def test_the_dashboard_defines_its_variables_and_no_panel_hides_another() -> None:
    defined = {variable["name"] for variable in DASHBOARD["templating"]["list"]}
    assert set(re.findall(r"\$\{?(\w+)", json.dumps(DASHBOARD))) - {"__rate_interval", "__all"} == defined
    places = [panel["gridPos"] for panel in DASHBOARD["panels"]]
    cells = [set(product(range(at["x"], at["x"] + at["w"]), range(at["y"], at["y"] + at["h"]))) for at in places]
    assert not any(one & other for one, other in combinations(cells, 2))


@pytest.mark.parametrize("alert", ALERTS, ids=lambda alert: alert["alert"])
def test_an_alert_names_only_series_and_labels_that_a_node_has(
    alert: dict[str, Any], labels: dict[str, set[str]]
) -> None:
    # Prometheus makes `up` itself.
    result = labels_of(promql_parser.parse(alert["expr"]), labels | {"up": TARGET_LABELS})
    assert set(re.findall(r"\$labels\.(\w+)", alert["annotations"]["summary"])) <= result


def test_each_alert_is_in_the_manual_and_has_a_unit_test() -> None:
    names = [alert["alert"] for alert in ALERTS]
    assert re.findall(r"^\| `(\w+)` \|", section("Alerts"), re.MULTILINE) == names
    tests = yaml.safe_load((DEPLOY / "prometheus/alerts-test.yaml").read_text())["tests"]
    assert {check["alertname"] for test in tests for check in test["alert_rule_test"] if check["exp_alerts"]} == set(
        names
    )


def test_the_manual_lists_exactly_the_metrics_of_a_node(scrape: str) -> None:
    listed = re.findall(r"^\| `(\w+)` \| (\w+) \|", section("Metrics"), re.MULTILINE)
    assert sorted(listed) == sorted(re.findall(r"^# TYPE (\w+) (\w+)$", scrape, re.MULTILINE))


def test_the_manual_shows_the_fields_of_a_slow_query(node: Node) -> None:
    [shown] = re.findall(r"```json\n(.*?)```", section("Logs"), re.DOTALL)
    [logged] = [line for line in node.logged() if line["target"] == "backsight::slow_query"]
    assert json.loads(shown).keys() == logged.keys()
    assert logged["query"] == "SELECT count(*) FROM artifacts"
