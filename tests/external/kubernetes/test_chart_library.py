"""The library chart in a chart of the user's own."""

import helm_python as helm
import pytest
from charts import SQLITE, Release, example_chart
from kubelet import Pod, random_secret, tls_secret, trusting


@pytest.fixture
def chart(tmp_path):
    return example_chart(tmp_path)


def test_the_example_lints_and_is_valid(chart):
    assert helm.lint(chart, strict=True, with_subcharts=True)["errors"] == []
    Release(chart, {}).validate()


def test_the_example_runs(chart, app, tmp_path):
    template = chart / "templates/app.yaml"
    template.write_text(template.read_text().replace('"appPort" 3000', f'"appPort" {app.server_port}'))
    secrets = {"shop-tls": tls_secret(), "store": {"STORE_SECRET": random_secret()}}
    values = {
        "tls": {"secretName": "shop-tls"},
        "config": {"store": SQLITE},
        "sidecar": {"envFrom": [{"secretRef": {"name": "store"}}]},
    }
    release, context = Release(chart, {"reftoken-sidecar": values}), trusting(secrets["shop-tls"])
    with Pod(release, tmp_path, secrets) as pod:
        assert pod.probe(release.app, "readinessProbe") == 200
        assert app.received[0]["target"] == "/health"
        assert pod.real_token(pod.log_in("alice", context), context) == "alice"


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"replicas": 2}, "cannot share the memory store"),
        ({"replicas": None}, 'has no "replicas"'),
        ({"reftoken-sidecar": {"config": {"control": {"token": "written-out"}}}}, "is a literal secret"),
        ({"reftoken-sidecar": {"sidecar": {"natvie": False}}}, "natvie"),
    ],
)
def test_the_checks_come_along(chart, values, reason):
    with pytest.raises(helm.HelmError, match=reason):
        Release(chart, values)
