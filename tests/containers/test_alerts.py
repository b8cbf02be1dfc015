"""The alert rules, by Prometheus's own checker. These need no Docker."""

from programs import ROOT, run

FOLDER = ROOT / "deploy/prometheus"


def test_promtool_finds_nothing_wrong() -> None:
    assert "SUCCESS" in run("promtool", "check", "rules", "--lint-fatal", FOLDER / "alerts.yaml")


def test_each_alert_fires_when_it_should_and_not_before() -> None:
    assert "SUCCESS" in run("promtool", "test", "rules", FOLDER / "alerts-test.yaml")
