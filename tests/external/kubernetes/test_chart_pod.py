"""The real binary, started from what the chart renders."""

import json
import re
import urllib.error

import pytest
from charts import SQLITE, merged, render
from harness import EchoApp, eventually, free_port
from kubelet import Pod, random_secret, tls_secret, trusting

PROBES = ("startupProbe", "readinessProbe", "livenessProbe")
APP_PROBES = {"admin": {"app_probes": {"startup": "/up", "ready": "/ready", "live": "/live"}}}


def before(app, values=None):
    return render(merged({"app": {"port": app.server_port}}, values or {}))


@pytest.mark.parametrize("native", [True, False])
def test_a_login_over_tls_and_every_probe(app, tmp_path, native):
    secret = tls_secret()
    values = {"tls": {"secretName": "shop-tls"}, "sidecar": {"native": native}, "config": APP_PROBES}
    release = before(app, values | {"shutdown": {"delaySeconds": 0}})
    with Pod(release, tmp_path, {"shop-tls": secret}) as pod:
        pod.line_with('"message":"ready"')
        assert [pod.probe(release.gateway, kind) for kind in PROBES] == [200] * 3
        assert [pod.probe(release.app, kind) for kind in PROBES] == [200] * 3
        assert [request["target"] for request in app.received] == ["/up", "/ready", "/live"]
        assert pod.real_token(pod.log_in("alice", trusting(secret)), trusting(secret)) == "alice"


def test_the_sidecar_starts_before_the_app_and_the_provider(tmp_path):
    port = free_port()
    issuer = {
        "issuer": "https://idp.example",
        "audiences": "any",
        "jwks_url": f"http://127.0.0.1:{free_port()}",
    }
    release = render({"app": {"port": port}, "config": APP_PROBES | {"issuers": {"idp": issuer}}})
    with Pod(release, tmp_path) as pod:
        assert [pod.probe(release.gateway, kind) for kind in PROBES] == [200, 503, 200]
        assert pod.probe(release.app, "readinessProbe") == 502
        with EchoApp(port):
            assert pod.probe(release.app, "readinessProbe") == 200


def test_secrets_files_and_large_numbers_reach_the_gateway_and_sqlite_outlives_the_pod(app, tmp_path):
    secrets = {
        "store": {"new": random_secret()},
        "old.store": {"key": random_secret() + "\n"},
        "control": {"TOKEN": random_secret()},
    }
    values = {
        "config": {
            "store": SQLITE | {"secrets": ["${NEW}", "${file:/etc/reftoken/secrets/old.store/key}"]},
            "control": {"listen": "127.0.0.1:8402", "token": "${TOKEN}"},
            "limits": {"connections": 1_000_000},
            "sessions": {"user": {"max_ttl": 1_000_000}},
            "upstream_ca": "ca.pem",
            "routes": [
                {"path": "/secure", "upstream": f"https://127.0.0.1:{free_port()}"},
                {"auth": "optional"},
            ],
        },
        "files": {"ca.pem": tls_secret()["tls.crt"]},
        "sidecar": {
            "env": [{"name": "NEW", "valueFrom": {"secretKeyRef": {"name": "store", "key": "new"}}}],
            "envFrom": [{"secretRef": {"name": "control"}}],
            "secrets": ["old.store"],
        },
    }
    release = before(app, values)
    with Pod(release, tmp_path, secrets) as pod:
        client = pod.log_in('{"sub":"alice"}')
    with Pod(release, tmp_path, secrets) as pod:
        assert pod.real_token(client) == '{"sub":"alice"}'
        config = release.gateway["args"][-1]
        listed = pod.exec(["sessions", "list", "--subject", "alice", "--config", config])
        assert "alice" in listed.stdout, listed.stderr


def test_an_upgrade_and_a_renewed_certificate_reach_the_running_pod(app, tmp_path):
    old, new = tls_secret(), tls_secret()
    values = {"tls": {"secretName": "shop-tls"}}
    upgrade = before(app, values | {"config": {"claim_headers": {"X-User": "sub"}}})
    with Pod(before(app, values), tmp_path, {"shop-tls": old}) as pod:
        client = pod.log_in('{"sub":"alice"}', trusting(old))
        assert upgrade.template == pod.release.template
        pod.secrets["shop-tls"] = new
        pod.sync(upgrade)

        def user():
            try:
                return json.loads(pod.request("/", client, trusting(new))[2])["headers"].get("x-user")
            except urllib.error.URLError:
                return None

        assert eventually(user, "the new certificate and header") == "alice"


def test_an_old_pod_keeps_its_apps_port_during_a_rollout(app, tmp_path):
    with Pod(before(app), tmp_path) as pod:
        pod.sync(render({"app": {"port": free_port()}, "config": {"log": {"access": False}}}))
        pod.line_with("configuration reloaded")
        assert pod.request()[0] == 200


def test_a_native_sidecar_exits_cleanly_on_sigterm(app, tmp_path):
    with Pod(before(app), tmp_path) as pod:
        assert "timeouts" not in pod.release.config
        pod.child.terminate()
        assert pod.child.wait(60) == 0


def test_a_plain_container_serves_unready_through_the_delay(app, tmp_path):
    release = before(app, {"sidecar": {"native": False}, "shutdown": {"delaySeconds": 3600}})
    with Pod(release, tmp_path) as pod:
        pod.line_with('"message":"ready"')
        pod.child.terminate()
        pod.line_with("draining")
        assert [pod.probe(release.gateway, kind) for kind in PROBES] == [200, 503, 200]
        assert pod.request()[0] == 200


def test_the_command_in_the_notes_runs(app, tmp_path):
    release = before(app)
    (arguments,) = re.findall(r"-c reftoken -- reftoken (.+)", release.notes)
    with Pod(release, tmp_path) as pod:
        explained = pod.exec(arguments.split())
        assert explained.returncode == 0, explained.stdout + explained.stderr
