"""A real Prometheus scrapes a gateway under traffic, and answers the dashboard's and the rules' queries."""

import base64
import hmac
import json
import math
import re
import subprocess
import threading
import time
from contextlib import ExitStack
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlencode

import pytest
from charts import CHART, SQLITE, render
from harness import EchoApp, Process, eventually, fetch, free_port
from kubelet import Pod, random_secret, tls_secret, trusting

DASHBOARD = (CHART / "monitoring/dashboard.json").read_text()
RULES = CHART / "monitoring/alerts.yaml"
QUERIES = {
    f"{panel['title']} {target['refId']}": target["expr"]
    for panel in json.loads(DASHBOARD)["panels"]
    for target in panel.get("targets", [])
}
# Any point on the curve will do, since nothing is verified with it. This is Ed25519's base point.
PUBLISHED_KEY = {"kty": "OKP", "crv": "Ed25519", "x": "WGZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmY"}


def signed(claims, secret):
    def encode(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    head = b".".join(encode(json.dumps(part).encode()) for part in ({"alg": "HS256"}, claims))
    return (head + b"." + encode(hmac.digest(secret.encode(), head, "sha256"))).decode()


def start_provider(stack, folder):
    (folder / "keys").write_text(json.dumps({"keys": [PUBLISHED_KEY]}))
    server = ThreadingHTTPServer(("127.0.0.1", 0), lambda *a: SimpleHTTPRequestHandler(*a, directory=folder))
    stack.enter_context(server)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    stack.callback(server.shutdown)
    return f"http://127.0.0.1:{server.server_port}/keys"


class Site:
    """The chart's gateway with every feature that has metrics, and a Prometheus that scrapes it."""

    def __init__(self, stack, folder):
        app = stack.enter_context(EchoApp())
        certificate, environment = (
            tls_secret(days=7),
            {"STORE_SECRET": random_secret(), "HS": random_secret()},
        )
        remote = {"issuer": "https://idp.example", "jwks_url": start_provider(stack, folder)}
        # This provider has no discovery document, so each login makes a call that fails.
        login = {
            "discovery_url": f"{remote['jwks_url']}/missing",
            "client": {"id": "shop", "secret": "${HS}"},
            "login": {"allow": "any"},
        }
        config = {
            "store": SQLITE,
            "public_url": "https://shop.example",
            "issuers": {
                "idp": remote | login | {"audiences": "any"},
                "local": {"issuer": "local", "audiences": "any", "secret": "${HS}"},
            },
            "signing": {"issuer": "https://shop.example", "audience": "shop"},
            "routes": [
                {"path": "/login", "auth": "optional"},
                {"path": "/broken", "auth": "none", "upstream": f"http://127.0.0.1:{free_port()}"},
            ],
        }
        release = render(
            {
                "app": {"port": app.server_port},
                "tls": {"secretName": "tls"},
                "sidecar": {"envFrom": [{"secretRef": {"name": "env"}}]},
                "serviceMonitor": {"enabled": True},
                "config": config,
            }
        )
        self.pod = stack.enter_context(Pod(release, folder, {"tls": certificate, "env": environment}))
        self.pod.line_with('"message":"ready"')
        self.context = trusting(certificate)
        self.jwt = signed({"iss": "local", "exp": int(time.time()) + 3600}, environment["HS"])

        (port,) = release.one("Service", "shop-metrics")["spec"]["ports"]
        self.target, address = self.pod.address(port["targetPort"]), f"127.0.0.1:{free_port()}"
        self.url = f"http://{address}"
        settings = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(RULES)],
            "scrape_configs": [
                {"job_name": "shop", "static_configs": [{"targets": [self.target]}]},
                # Has process_* series too, which the dashboard must leave out.
                {"job_name": "prometheus", "static_configs": [{"targets": [address]}]},
            ],
        }
        (folder / "prometheus.yaml").write_text(json.dumps(settings))
        command = ["prometheus", "--config.file=prometheus.yaml", "--storage.tsdb.path=data"]
        prometheus = Process(
            [*command, f"--web.listen-address={address}"], folder / "prometheus.log", cwd=folder
        )
        stack.enter_context(prometheus).line_with("Server is ready")
        eventually(
            lambda: self.traffic() and len(self.query("count_over_time(up[1h]) > 2")) == 2, "scrapes", 90
        )

    def traffic(self):
        client = self.pod.log_in("alice", self.context)
        bearer = {"Authorization": f"Bearer {self.jwt}"}
        requests = [
            ("/", client),
            ("/", client),
            ("/", bearer),
            ("/", {}),
            ("/broken", {}),
            ("/.reftoken/login", {}),
        ]
        statuses = [self.pod.request(path, headers, self.context)[0] for path, headers in requests]
        assert statuses == [200, 200, 200, 401, 502, 503]
        return True

    def api(self, path, **parameters):
        status, _, body = fetch(f"{self.url}/api/v1/{path}?{urlencode(parameters)}")
        assert status == 200, body
        return json.loads(body)["data"]

    def query(self, expression):
        """With the dashboard's variables at All."""
        expression = re.sub(
            r"\$(namespace|job|instance)\b", ".*", expression.replace("$__rate_interval", "5m")
        )
        return self.api("query", query=expression)["result"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with ExitStack() as stack:
        yield Site(stack, tmp_path_factory.mktemp("site"))


def test_the_metrics_page_passes_promtool(site):
    page = fetch(f"http://{site.target}/metrics")[2]
    assert b"reftoken_requests_total{" in page
    run = subprocess.run(["promtool", "check", "metrics"], input=page, capture_output=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.parametrize("expression", QUERIES.values(), ids=QUERIES)
def test_a_dashboard_query_has_data(site, expression):
    def numbers():
        site.traffic()
        return [series for series in site.query(expression) if math.isfinite(float(series["value"][1]))]

    assert all(
        series["metric"].get("instance", site.target) == site.target for series in eventually(numbers, "data")
    )


def test_legends_and_variables_use_labels_that_exist(site):
    dashboard = json.loads(DASHBOARD)
    for target in (target for panel in dashboard["panels"] for target in panel.get("targets", [])):
        labels = set(re.findall(r"{{(\w+)}}", target["legendFormat"]))
        assert all(labels <= series["metric"].keys() for series in site.query(target["expr"])), target
    _, *variables = dashboard["templating"]["list"]
    assert {variable["name"]: variable["allValue"] for variable in variables} == dict.fromkeys(
        ("namespace", "job", "instance"), ".*"
    )
    for variable in variables:
        ((selector, label),) = re.findall(r"^label_values\((.+), (\w+)\)$", variable["query"])
        assert label == variable["name"] and site.query(selector)


def test_the_dashboard_shows_every_metric_and_the_rules_name_only_real_ones(site):
    page = fetch(f"http://{site.target}/metrics")[2].decode()
    served = set(re.findall(r"^# TYPE (reftoken_\w+)", page, re.MULTILINE))
    assert {name.removesuffix("_bucket") for name in re.findall(r"reftoken_\w+", DASHBOARD)} == served
    assert set(re.findall(r"reftoken_\w+", RULES.read_text())) <= served


def test_the_rules_notice_the_5xx_the_provider_and_the_short_certificate_and_nothing_else(site):
    def active():
        site.traffic()
        return {alert["labels"]["alertname"] for alert in site.api("alerts")["alerts"]}

    eventually(
        lambda: (
            active() == {"ReftokenServerErrors", "ReftokenProviderUnavailable", "ReftokenCertificateExpiring"}
        ),
        "the three alerts",
    )
    assert {rule["health"] for rule in site.api("rules")["groups"][0]["rules"]} == {"ok"}


def test_the_chart_ships_the_dashboard_unchanged():
    shipped = render({"dashboard": {"enabled": True}}).one("ConfigMap", "shop-dashboard")
    assert shipped["data"] == {"reftoken.json": DASHBOARD}
    assert shipped["metadata"]["labels"]["grafana_dashboard"] == "1"
