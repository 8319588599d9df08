"""Values that the chart refuses, and their nearest neighbours that it takes."""

import json
import subprocess

import helm_python as helm
import pytest
from charts import REDIS, SQLITE, render
from harness import BINARY

LITERAL = "hunter2-hunter2-hunter2"


def refusal(values):
    with pytest.raises((helm.HelmRenderError, helm.HelmValuesError)) as raised:
        render(values)
    return str(raised.value)


def store_from(**source):
    return {"config": {"store": {"url": "${STORE}"}}, "sidecar": {"env": [{"name": "STORE", **source}]}}


@pytest.mark.parametrize("many", [{"replicaCount": 2}, {"autoscaling": {"enabled": True, "minReplicas": 1}}])
@pytest.mark.parametrize(
    ("values", "store"),
    [
        ({}, "memory"),
        ({"config": {"store": {"url": " memory://"}}}, "memory"),
        ({"config": {"store": None, "sessions": None}}, "memory"),
        ({"config": {"sessions": {"cart": {}}}}, "memory"),
        ({"config": {"sessions": {}, "signing": {"issuer": "https://shop.example"}}}, "memory"),
        ({"config": {"sessions": {}, "control": {"token": "${TOKEN}"}}}, "memory"),
        (store_from(value="memory://"), "memory"),
        ({"config": {"store": SQLITE}}, "SQLite"),
        ({"config": {"store": {"url": "sqlite://${FILE}"}}}, "SQLite"),
        (store_from(value=SQLITE["url"]), "SQLite"),
    ],
)
def test_replicas_cannot_share_a_local_store(many, values, store):
    render(values)
    assert f"replicas cannot share the {store} store" in refusal(values | many)


@pytest.mark.parametrize(
    "config",
    [
        {"store": REDIS},
        {"store": {"url": "rediss+sentinel://a:1,b:2/main"}},
        {"store": {"url": "redis+cluster://${HOSTS}"}},
        {"sessions": {}, "issuers": {"idp": {"issuer": "https://idp.example", "audiences": ["shop"]}}},
    ],
)
def test_replicas_may_share_redis_or_keep_nothing(config):
    release = render({"replicaCount": 3, "config": config})
    assert release.one("Deployment")["spec"]["replicas"] == 3
    assert "takes it for a Redis" not in release.notes


def test_a_store_url_from_a_secret_passes_with_a_note():
    release = render(
        store_from(valueFrom={"secretKeyRef": {"name": "s", "key": "url"}}) | {"replicaCount": 3}
    )
    assert release.config["store"]["url"] == "${STORE}"
    assert "takes it for a Redis" in release.notes


def secret_places(schema, root):
    """For each secret in the gateway's own schema, a function from its value to a configuration."""
    if reference := schema.get("$ref"):
        name = reference.rsplit("/", 1)[1]
        yield from [lambda value: value] if name == "Secret" else secret_places(root["$defs"][name], root)
    for option in schema.get("anyOf", []):
        yield from secret_places(option, root)
    children = dict(schema.get("properties", {}))
    if isinstance(schema.get("additionalProperties"), dict):
        children["name"] = schema["additionalProperties"]
    for key, child in children.items():
        for place in secret_places(child, root):
            yield lambda value, key=key, place=place: {key: place(value)}
    if isinstance(schema.get("items"), dict):
        for place in secret_places(schema["items"], root):
            yield lambda value, place=place: [place("${FIRST}"), place(value)]
            yield place  # a lone value stands for a list of one


def test_every_secret_of_the_gateway_must_be_a_reference():
    schema = json.loads(subprocess.run([BINARY, "schema"], capture_output=True, check=True).stdout)
    places = list(secret_places(schema, schema))
    assert len(places) >= 8
    for place in places:
        render({"config": place("${NAME}")})
        render({"config": place("${file:/etc/reftoken/secrets/shop/key}")})
        message = refusal({"config": place(LITERAL)})
        assert "is a literal secret" in message
        assert LITERAL not in message


@pytest.mark.parametrize(
    "values",
    [
        {"config": {"store": {"password": 123456}}},
        {"config": {"store": {"password": "$${ESCAPED}"}}},
        {"config": {"store": {"password": LITERAL + "${SUFFIX}"}}},
        {"config": {"store": {"url": f"redis://:{LITERAL}@redis"}}},
        {"config": {"store": {"url": f"rediss://${{USER}}:a/b@{LITERAL}@redis:6379/0"}}},
        {"config": {"issuers": {"idp": {"jwks_url": f"https://me:{LITERAL}@idp.example/keys"}}}},
        {"config": {"control": {"token": "${T}"}}, "sidecar": {"env": [{"name": "T", "value": LITERAL}]}},
        store_from(value=f"redis://:{LITERAL}@redis"),
    ],
)
def test_a_literal_secret_is_found_where_it_hides(values):
    message = refusal(values)
    assert "is a literal secret" in message
    assert LITERAL not in message


@pytest.mark.parametrize(
    "config",
    [
        {"store": {"url": "redis://user@redis:6379"}},
        {"store": {"url": "redis://user:${PASSWORD}@redis:6379"}},
        {"store": {"url": "redis://${file:user}:${file:password}@redis"}},
        {"store": {"url": "redis://${file:login}@redis:6379"}},
        {"issuers": {"idp": {"jwks_url": "https://idp.example:8443/keys/shop@idp.example"}}},
    ],
)
def test_a_url_with_no_literal_password_passes(config):
    assert config.items() <= render({"config": config}).config.items()


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"app": {"image": ""}}, "app.image is missing"),
        ({"image": {"repository": ""}}, "image.repository is missing"),
        ({"config": {"listen": "127.0.0.1:8400"}}, "config.listen is on loopback"),
        ({"config": {"admin": {"listen": "[::1]:8401"}}}, "config.admin.listen is on loopback"),
        ({"config": {"listen": "${LISTEN}"}}, "config.listen must end in a port number"),
        ({"app": {"port": 8400}}, "config.listen and the app both use port 8400"),
        ({"app": {"port": 8402}, "config": {"control": {"token": "${T}"}}}, "both use port 8402"),
        ({"config": {"store": {"url": "postgres://db"}}}, "is not a store"),
        ({"config": {"store": {"url": "sqlite://reftoken.db"}}}, "on no writable volume"),
        ({"config": {"timeouts": {"drain": "${DRAIN}"}}}, "the pod's grace period is worked out from it"),
        ({"shutdown": {"gracePeriodSeconds": 59}}, "both drains take up to 60"),
        ({"files": {"reftoken.yaml": ""}}, "the name of the rendered config"),
        ({"files": {"key.pem": "-----BEGIN EC PRIVATE KEY-----"}}, "files.key.pem holds a private"),
        (
            {"files": {"jwks.json": '{"keys": [{"kty": "oct", "k": "AA"}]}'}},
            "files.jwks.json holds a private",
        ),
        ({"app": {"livenessProbe": {"periodSeconds": 1}}}, "set config.admin.app_probes.live"),
        ({"certificate": {"enabled": True}}, "certificate.issuerRef.name is missing"),
        ({"prometheusRule": {"enabled": True}}, "the alerts would match no series"),
        ({"prometheusRule": {"enabled": True, "selector": 'job="a"', "disabled": ["Typo"]}}, "names Typo"),
        ({"networkPolicy": {"enabled": True}, "serviceMonitor": {"enabled": True}}, "shut Prometheus out"),
        ({"networkPolicy": {"enabled": True, "controlFrom": [{}]}}, "the control API is off"),
        ({"config": {"store": REDIS}, "autoscaling": {"enabled": True, "minReplicas": 9}}, "is above"),
        (
            {"config": {"store": REDIS}, "autoscaling": {"enabled": True, "cpuUtilization": 0}},
            "nothing to go by",
        ),
        # values.schema.json
        ({"replicaCuont": 2}, "replicaCuont"),
        ({"tls": {"secretname": "shop-tls"}}, "secretname"),
        ({"app": {"port": 70000}}, "/app/port"),
        ({"image": {"repository": "registry.example/reftoken:1"}}, "/image/repository"),
        ({"sidecar": {"env": [{"name": "N", "value": 1}]}}, "/sidecar/env/0/value"),
        ({"config": {"store": "memory://"}}, "/config/store"),
    ],
)
def test_a_refusal_gives_the_reason(values, reason):
    assert reason in refusal(values)
