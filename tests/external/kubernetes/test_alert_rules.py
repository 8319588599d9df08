"""The alert rules, as a file and as the chart's PrometheusRule."""

import re
import subprocess
from pathlib import Path

import yaml
from charts import CHART, render

RULES = CHART / "monitoring/alerts.yaml"
CASES = Path(__file__).with_name("alerts.test.yaml")
(GROUP,) = yaml.safe_load(RULES.read_text())["groups"]


def promtool(*arguments):
    run = subprocess.run(["promtool", *arguments], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr


def rendered(**settings):
    values = {"serviceMonitor": {"enabled": True}, "prometheusRule": {"enabled": True, **settings}}
    return render(values).one("PrometheusRule")["spec"]


def test_every_rule_has_a_case_and_passes_it():
    promtool("check", "rules", "--lint-fatal", RULES)
    promtool("test", "rules", CASES)
    assert set(re.findall(r'alertname="(\w+)"', CASES.read_text())) == {
        rule["alert"] for rule in GROUP["rules"]
    }


def test_the_prometheus_rule_is_the_file_narrowed_to_the_release(tmp_path):
    spec, scope = rendered(), 'job="shop-metrics", namespace="prod"'
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(spec))
    promtool("check", "rules", "--lint-fatal", tmp_path / "rules.yaml")
    for rule, source in zip(spec["groups"][0]["rules"], GROUP["rules"], strict=True):
        assert rule["expr"].count(scope) == rule["expr"].count("reftoken_")
        assert rule | {"expr": rule["expr"].replace(scope, 'job=~".+"')} == source


def test_rules_can_be_dropped_labelled_and_pointed_elsewhere():
    spec = rendered(disabled=["ReftokenServerErrors"], alertLabels={"team": "shop"}, selector='app="shop"')
    rules = spec["groups"][0]["rules"]
    assert {rule["alert"] for rule in GROUP["rules"]} - {rule["alert"] for rule in rules} == {
        "ReftokenServerErrors"
    }
    assert all(
        rule["labels"].keys() == {"severity", "team"} and 'app="shop"' in rule["expr"] for rule in rules
    )
