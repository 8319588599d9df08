"""docs/kubernetes.md says what the chart does."""

import re

import pytest
import yaml
from charts import CHART, EXAMPLE, LIBRARY, render
from harness import ROOT
from kubelet import Container, random_secret, tls_secret

PAGE = (ROOT / "docs/kubernetes.md").read_text()


def blocks(kind):
    found = re.findall(rf"^```yaml {kind}\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
    assert found
    return found


@pytest.mark.parametrize("block", blocks("values"), ids=lambda block: block.split(":")[0])
def test_values_render_and_the_gateway_takes_their_configuration(block, tmp_path):
    release = render(yaml.safe_load(block))
    release.validate(["1.37"])
    secrets = {
        "shop-tls": tls_secret(),
        "shop-gateway": {key: random_secret() for key in ("store-secret", "redis-password")},
    }
    checked = Container(release, tmp_path, secrets).exec(["check", "--config", release.gateway["args"][-1]])
    assert checked.returncode == 0, checked.stderr


def test_excerpts_are_from_the_example_chart():
    files = [EXAMPLE / "templates/app.yaml", EXAMPLE / "values.yaml"]
    lines = {line.strip() for file in files for line in file.read_text().splitlines()}
    quoted = {line.strip() for block in blocks("excerpt") for line in block.splitlines()}
    assert quoted <= lines


def test_every_value_template_and_alert_is_named():
    values = yaml.safe_load((CHART / "values.yaml").read_text())
    assert [key for key in values if not re.search(rf"`{key}[`.]", PAGE)] == []

    sources = "".join(file.read_text() for file in LIBRARY.glob("templates/*.tpl"))
    defined = set(re.findall(r'define "reftoken-sidecar\.(\w+)"', sources))
    table = PAGE.split("| Template |")[1].split("\n\n")[0]
    listed = {name for row in table.splitlines()[2:] for name in re.findall(r"`(\w+)`", row.split("|")[1])}
    used = set(re.findall(r'"reftoken-sidecar\.(\w+)"', (EXAMPLE / "templates/app.yaml").read_text()))
    assert used <= listed <= defined

    alerts = re.findall(r"alert: (\w+)", (CHART / "monitoring/alerts.yaml").read_text())
    assert re.findall(r"^\| `(Reftoken\w+)`", PAGE, re.MULTILINE) == alerts
