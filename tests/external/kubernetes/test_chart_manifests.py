"""What the chart renders."""

import json
import shutil
import tomllib

import helm_python as helm
import pytest
import yaml
from charts import CHART, LIBRARY, REDIS, REQUIRED, SQLITE, Release, chart_on, merged, named, render
from harness import ROOT

PROMETHEUS = [{"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "monitoring"}}}]
WORKERS = [{"podSelector": {"matchLabels": {"role": "worker"}}}]
EVERYTHING = {
    "app": {
        "command": ["shop"],
        "args": ["--quiet"],
        "env": [{"name": "MODE", "value": "live"}],
        "envFrom": [{"configMapRef": {"name": "shop"}}],
        "volumeMounts": [{"name": "scratch", "mountPath": "/tmp"}],
    },
    "config": {
        "store": REDIS,
        "control": {"listen": "0.0.0.0:9402", "token": "${TOKEN}"},
        "admin": {"app_probes": {"startup": "/up", "ready": "/ready", "live": "/live"}},
    },
    "files": {"ca.pem": "one\ntwo\n"},
    "sidecar": {"envFrom": [{"secretRef": {"name": "shop"}}], "secrets": ["a.secret." + "x" * 80]},
    "volumes": [{"name": "scratch", "emptyDir": {}}],
    "service": {"type": "LoadBalancer", "externalTrafficPolicy": "Local", "annotations": {"a": "b"}},
    "imagePullSecrets": [{"name": "pull"}],
    "serviceAccountName": "shop",
    "priorityClassName": "high",
    "podAnnotations": {"a": "b"},
    "podLabels": {"team": "shop", "app.kubernetes.io/instance": "not-the-release"},
    "nodeSelector": {"disk": "ssd"},
    "tolerations": [{"operator": "Exists"}],
    "affinity": {"podAntiAffinity": {}},
    "topologySpreadConstraints": [
        {"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "DoNotSchedule"}
    ],
    "certificate": {"enabled": True, "issuerRef": {"name": "ca"}, "duration": "2160h", "renewBefore": "720h"},
    "autoscaling": {"enabled": True, "behavior": {"scaleDown": {"stabilizationWindowSeconds": 600}}},
    "podDisruptionBudget": {"enabled": True},
    "networkPolicy": {"enabled": True, "metricsFrom": PROMETHEUS, "controlFrom": WORKERS, "egress": [{}]},
    "serviceMonitor": {"enabled": True, "relabelings": [{"targetLabel": "team", "replacement": "shop"}]},
    "prometheusRule": {"enabled": True, "labels": {"release": "monitoring"}},
    "dashboard": {"enabled": True, "annotations": {"grafana_folder": "Gateways"}},
}
VARIANTS = {
    "defaults": {},
    "plain": {"sidecar": {"native": False}},
    "sqlite": {"config": {"store": SQLITE}, "persistence": {"storageClassName": "fast"}},
    "everything": EVERYTHING,
}
variants = pytest.mark.parametrize("values", VARIANTS.values(), ids=VARIANTS)


@variants
def test_helm_lint_has_no_warning(values):
    report = helm.lint(CHART, merged(REQUIRED, values), strict=True)
    assert report["errors"] == []
    assert [message for message in report["messages"] if message["severity"] > 1] == []


@variants
def test_manifests_are_valid(values):
    render(values).validate()


@pytest.mark.parametrize("kind", ["Deployment", "ServiceMonitor", "Certificate", "PrometheusRule"])
def test_validation_notices_an_unknown_field(kind):
    release = render(EVERYTHING)
    release.objects = [release.one(kind)]
    release.objects[0]["spec"]["surplus"] = 1
    with pytest.raises((AssertionError, ValueError), match="surplus"):
        release.validate()


def test_the_packaged_chart_renders_the_same(tmp_path):
    archive = helm.package(CHART, destination=tmp_path)
    assert render(EVERYTHING, chart=archive).objects == render(EVERYTHING).objects


def test_optional_objects_are_off_by_default():
    assert sorted(item["kind"] for item in render().objects) == ["ConfigMap", "Deployment", "Service"]


def test_the_gateway_is_a_native_sidecar_unless_told_otherwise():
    native, plain = render().pod, render({"sidecar": {"native": False}}).pod
    assert [(item["name"], item["restartPolicy"]) for item in native["initContainers"]] == [
        ("reftoken", "Always")
    ]
    assert [item["name"] for item in native["containers"]] == ["app"]
    assert "initContainers" not in plain
    assert "restartPolicy" not in named(plain["containers"], "reftoken")


def test_the_gateways_probes_keep_their_paths_when_tuned():
    gateway = render({"sidecar": {"startupProbe": {"failureThreshold": 99}}}).gateway
    paths = [gateway[f"{kind}Probe"]["httpGet"]["path"] for kind in ("startup", "readiness", "liveness")]
    assert paths == ["/healthz", "/readyz", "/healthz"]
    assert gateway["startupProbe"]["failureThreshold"] == 99


def test_the_apps_probes_can_be_tuned_or_replaced():
    own = {"exec": {"command": ["true"]}}
    probes = {"admin": {"app_probes": {"ready": "/ready", "live": "/live"}}}
    app = render(
        {"config": probes, "app": {"readinessProbe": {"periodSeconds": 7}, "livenessProbe": own}}
    ).app
    assert app["readinessProbe"]["httpGet"] == {"path": "/app/ready", "port": 8401}
    assert app["readinessProbe"]["periodSeconds"] == 7
    assert app["startupProbe"]["httpGet"]["path"] == "/app/live"
    assert app["livenessProbe"] == own


@variants
def test_the_pod_meets_the_restricted_standard(values):
    release = render(values)
    assert release.pod["automountServiceAccountToken"] is False
    for container in (release.gateway, release.app):
        context = release.pod["securityContext"] | container["securityContext"]
        assert context["runAsNonRoot"] and context["runAsUser"] > 0
        assert context["allowPrivilegeEscalation"] is False
        assert context["readOnlyRootFilesystem"] is True
        assert context["capabilities"] == {"drop": ["ALL"]}
        assert context["seccompProfile"] == {"type": "RuntimeDefault"}
        assert container["resources"]["requests"].keys() == {"cpu", "memory"}


@variants
def test_mounts_and_volumes_match_and_the_app_gets_none_of_the_gateways(values):
    release = render(values)
    gateway, app = ([m["name"] for m in c["volumeMounts"]] for c in (release.gateway, release.app))
    assert sorted(gateway + app) == sorted(volume["name"] for volume in release.pod["volumes"])
    assert all(len(name) <= 63 and "." not in name for name in gateway)
    assert [mount["mountPath"] for mount in release.app["volumeMounts"]] == ["/tmp"]


def test_null_removes_a_default():
    release = render({"podSecurityContext": {"runAsUser": None}, "sidecar": {"resources": {"limits": None}}})
    assert "runAsUser" not in release.pod["securityContext"]
    assert "limits" not in release.gateway["resources"]


def test_the_service_exposes_only_the_gateway():
    release = render(merged(EVERYTHING, {"config": {"listen": "[::]:9400"}}))
    (port,) = release.one("Service", "shop")["spec"]["ports"]
    assert (port["name"], port["port"], port["targetPort"]) == ("https", 443, 9400)
    (port,) = render().one("Service")["spec"]["ports"]
    assert (port["name"], port["port"], port["targetPort"]) == ("http", 80, 8400)


def test_selectors_find_their_objects():
    release = render(EVERYTHING)
    selectors = [service["spec"]["selector"] for service in release.all("Service")] + [
        release.one("Deployment")["spec"]["selector"]["matchLabels"],
        release.one("PodDisruptionBudget")["spec"]["selector"]["matchLabels"],
        release.one("NetworkPolicy")["spec"]["podSelector"]["matchLabels"],
    ]
    for selector in selectors:
        assert selector.items() <= release.template["metadata"]["labels"].items()
        assert not selector.items() <= render(name="other").template["metadata"]["labels"].items()

    monitor = release.one("ServiceMonitor")["spec"]
    wanted = monitor["selector"]["matchLabels"].items()
    (service,) = [item for item in release.all("Service") if wanted <= item["metadata"]["labels"].items()]
    assert service["spec"]["clusterIP"] == "None"
    assert named(service["spec"]["ports"], monitor["endpoints"][0]["port"])["targetPort"] == 8401


def test_long_names_fit_a_service():
    release = render(merged(EVERYTHING, {"fullnameOverride": "x" * 80}))
    names = {service["metadata"]["name"] for service in release.all("Service")}
    assert len(names) == 2 and all(len(name) <= 63 for name in names)


def test_the_network_policy_opens_only_what_it_is_told_to():
    closed = render({"networkPolicy": {"enabled": True}}).one("NetworkPolicy")["spec"]
    assert (closed["policyTypes"], closed["ingress"]) == (["Ingress"], [{"ports": [{"port": 8400}]}])
    opened = render(merged(EVERYTHING, {"networkPolicy": {"from": WORKERS}})).one("NetworkPolicy")["spec"]
    assert opened["policyTypes"] == ["Ingress", "Egress"]
    assert opened["ingress"] == [
        {"ports": [{"port": 8400}], "from": WORKERS},
        {"ports": [{"port": 8401}], "from": PROMETHEUS},
        {"ports": [{"port": 9402}], "from": WORKERS},
    ]


def test_the_certificate_is_the_one_that_the_gateway_mounts():
    release = render(EVERYTHING)
    certificate = release.one("Certificate")["spec"]
    assert named(release.pod["volumes"], "reftoken-tls")["secret"]["secretName"] == certificate["secretName"]
    assert "shop.prod.svc" in certificate["dnsNames"]


def test_the_autoscaler_owns_the_replica_count():
    release = render(EVERYTHING)
    assert "replicas" not in release.one("Deployment")["spec"]
    assert release.one("HorizontalPodAutoscaler")["spec"]["scaleTargetRef"]["name"] == "shop"
    assert render({"replicaCount": 0}).one("Deployment")["spec"]["replicas"] == 0


@pytest.mark.parametrize("budget", [{"maxUnavailable": 0}, {"minAvailable": "50%"}, {"minAvailable": 2}])
def test_the_disruption_budget_has_one_bound(budget):
    spec = render({"podDisruptionBudget": {"enabled": True, **budget}}).one("PodDisruptionBudget")["spec"]
    assert {key: value for key, value in spec.items() if key != "selector"} == budget


def test_sqlite_gets_a_claim_and_never_two_pods():
    release = render({"config": {"store": SQLITE}})
    assert release.one("Deployment")["spec"]["strategy"] == {"type": "Recreate"}
    assert release.one("PersistentVolumeClaim")["metadata"]["annotations"] == {
        "helm.sh/resource-policy": "keep"
    }

    release = render({"config": {"store": SQLITE}, "persistence": {"existingClaim": "mine"}})
    assert release.all("PersistentVolumeClaim") == []
    assert named(release.pod["volumes"], "reftoken-data")["persistentVolumeClaim"] == {"claimName": "mine"}

    mount = {"name": "mine", "mountPath": "/var/lib/reftoken/"}
    release = render({"config": {"store": SQLITE}, "sidecar": {"volumeMounts": [mount]}})
    assert release.all("PersistentVolumeClaim") == []
    assert release.gateway["volumeMounts"][1:] == [mount]


def test_a_digest_outranks_the_tag():
    digest = "sha256:" + "0" * 64
    image = render({"image": {"repository": "registry.example:5000/reftoken", "digest": digest}}).gateway[
        "image"
    ]
    assert image == f"registry.example:5000/reftoken@{digest}"


def test_config_passes_as_it_is():
    config = {
        "upstream": "h2c://127.0.0.1:${APP_PORT}",
        "workers": 3,
        "limits": {"connections": 1_000_000},
        "log": {"access": False, "bodies": 0},
        "sessions": {},
        "claim_headers": {"X-A": "$${literal} {{ .Release.Name }} $(NAME)", "X-B": "no", "X-C": "1e3"},
        "routes": [{"path": "/b", "require": {"claims": {"id": [12_345_678_901_234]}}}, {"path": "/a"}],
        "issuers": {
            "idp": {"secret": "${file:/etc/reftoken/secrets/a folder with a long name/" + "k " * 40 + "}"}
        },
    }
    release = render({"config": config})
    assert release.config == config | {"listen": "0.0.0.0:8400", "admin": {"listen": "0.0.0.0:8401"}}
    assert "connections: 1000000\n" in release.config_text


def test_large_numbers_stay_whole():
    scaling = {"enabled": True, "maxReplicas": 1_000_000}
    release = render(
        {"config": {"store": REDIS}, "autoscaling": scaling, "shutdown": {"delaySeconds": 10**6}}
    )
    release.validate(["1.37"])
    assert "e+0" not in json.dumps(release.objects)


def test_a_cpu_limit_decides_the_workers():
    assert render().config["workers"] == 2
    assert "workers" not in render({"sidecar": {"resources": {"limits": {"cpu": 4}}}}).config


@pytest.mark.parametrize(
    ("values", "sleep", "grace"),
    [
        ({}, 5, 5 + 30 + 25 + 5),
        ({"shutdown": {"delaySeconds": 0, "appSeconds": 10}}, None, 10 + 25 + 5),
        ({"shutdown": {"gracePeriodSeconds": 60}}, 5, 60),
        ({"config": {"timeouts": {"drain": "1h 2min3s", "drain_delay": "1500ms"}}}, 5, 40 + 3723 + 2),
        ({"config": {"timeouts": {"drain": 1_000_000}}}, 5, 40 + 1_000_000),
        ({"config": {"timeouts": {"drain": 0}}}, 5, 40),
        (
            {"config": {"timeouts": {"drain": "${D}"}}, "sidecar": {"env": [{"name": "D", "value": "1d"}]}},
            5,
            86440,
        ),
        ({"sidecar": {"native": False}}, 5 + 25, 5 + 25 + 30 + 5),
        ({"sidecar": {"native": False}, "config": {"timeouts": {"drain_delay": 9, "drain": "1m"}}}, 69, 104),
    ],
)
def test_the_app_has_the_delay_and_the_grace_period_covers_both_drains(values, sleep, grace):
    release = render(values)
    assert release.app.get("lifecycle") == (sleep and {"preStop": {"sleep": {"seconds": sleep}}})
    assert ("lifecycle" in release.gateway) == ("initContainers" in release.pod)
    assert release.pod["terminationGracePeriodSeconds"] == grace


def test_an_old_cluster_gets_only_what_it_knows(tmp_path):
    chart = chart_on("v1.25.3-eks-1", tmp_path)
    with pytest.raises(helm.HelmRenderError, match=r"set sidecar\.native to false"):
        render(chart=chart)
    release = render(merged(EVERYTHING, {"sidecar": {"native": False}}), chart=chart)
    assert release.app["lifecycle"] == {"preStop": {"exec": {"command": ["sleep", "30"]}}}
    release.validate(["1.25"])


@pytest.mark.parametrize(
    ("before", "change", "rolls"),
    [
        ({}, {"listen": "[::]:8400"}, True),
        ({}, {"admin": {"listen": "[::]:8401"}}, True),
        ({}, {"control": {"token": "${T}"}}, True),
        ({"control": {"token": "${T}"}}, {"control": {"listen": "0.0.0.0:8402"}}, True),
        ({}, {"workers": 1}, True),
        ({}, {"log": {"format": "text"}}, True),
        ({}, {"store": {"max_memory": "64MiB"}}, True),
        ({"store": REDIS}, {"store": {"url": "redis://other"}}, True),
        ({"store": REDIS}, {"store": {"prefix": "other"}}, True),
        (
            {"store": REDIS},
            {"store": {"max_memory": "64MiB", "secrets": ["${NEW}"], "password": "${P}"}},
            False,
        ),
        ({"control": {"token": "${T}"}}, {"control": {"token": "${U}"}}, False),
        ({}, {"log": {"level": "debug"}, "routes": [{"path": "/"}], "timeouts": {"idle": "1s"}}, False),
        ({}, {"log": {"format": "json"}, "store": {"url": "memory://", "max_memory": "128MiB"}}, False),
    ],
)
def test_only_what_needs_a_restart_rolls_the_pods(before, change, rolls):
    old, new = render({"config": before}), render({"config": merged(before, change)})
    assert old.config != new.config
    assert (old.template != new.template) == rolls


@pytest.mark.parametrize(
    ("warning", "cure"),
    [
        ("TLS is off", {"tls": {"secretName": "shop-tls"}}),
        ("no readiness probe", {"config": {"admin": {"app_probes": {"ready": "/"}}}}),
        ("Sessions are in memory", {"config": {"store": REDIS}}),
        ("without the gateway", {"networkPolicy": {"enabled": True}}),
    ],
)
def test_notes_warn_until_the_cause_is_gone(warning, cure):
    assert warning in render().notes
    assert warning not in render(cure).notes


def test_both_charts_share_their_defaults_and_schema():
    chart, library = (yaml.safe_load((path / "values.yaml").read_text()) for path in (CHART, LIBRARY))
    assert library == {key: chart[key] for key in library}
    schemas = [json.loads((path / "values.schema.json").read_text()) for path in (CHART, LIBRARY)]
    assert schemas[0]["definitions"] == schemas[1]["definitions"]
    assert all(schemas[0]["properties"][key] == schemas[1]["properties"][key] for key in library)


def test_versions_follow_the_crate():
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
    assert Release(CHART, REQUIRED).gateway["image"] == f"registry.example/reftoken:{version}"
    for path in (CHART, LIBRARY):
        assert yaml.safe_load((path / "Chart.yaml").read_text())["appVersion"] == version


@pytest.mark.parametrize(
    ("values", "protocol"),
    [
        ({}, "http"),
        ({"config": {"upstream": "h2c://127.0.0.1:${APP_PORT}"}}, "kubernetes.io/h2c"),
        ({"config": {"routes": [{"path": "/a"}, {"upstream": "h2c://127.0.0.1:9090"}]}}, "kubernetes.io/h2c"),
        ({"config": {"routes": {"upstream": "h2c://127.0.0.1:9090"}}}, "kubernetes.io/h2c"),
        ({"config": {"upstream": "h2c://127.0.0.1:9090"}, "tls": {"secretName": "shop-tls"}}, "https"),
        ({"config": {"proxy_protocol": True, "trusted_proxies": ["10.0.0.0/8"]}}, "tcp"),
        ({"service": {"appProtocol": "grpc"}}, "grpc"),
    ],
)
def test_the_service_names_the_protocol_that_a_mesh_must_speak(values, protocol):
    assert render(values).one("Service", "shop")["spec"]["ports"][0]["appProtocol"] == protocol


@pytest.mark.parametrize("chart", [CHART, LIBRARY])
def test_a_parent_chart_can_switch_either_chart_on_and_off(chart, tmp_path):
    shutil.copytree(chart, tmp_path / "charts" / chart.name)
    dependency = {"name": chart.name, "version": "*", "condition": f"{chart.name}.enabled"}
    parent = {"apiVersion": "v2", "name": "shop", "version": "1.0.0", "dependencies": [dependency]}
    (tmp_path / "Chart.yaml").write_text(yaml.safe_dump(parent))
    values = REQUIRED if chart == CHART else {}
    release = Release(tmp_path, {chart.name: values | {"enabled": True}})
    assert len(release.all("Deployment")) == (chart == CHART)


def test_the_gateway_can_run_alone_to_decide_for_another_proxy():
    config = {"decision": {"proxy": "traefik"}, "trusted_proxies": ["10.0.0.0/8"]}
    release = render({"app": {"image": ""}, "config": config, "networkPolicy": {"enabled": True}})
    pod = release.one("Deployment")["spec"]["template"]["spec"]
    assert [container["name"] for container in pod["containers"]] == ["reftoken"]
    assert "initContainers" not in pod and "upstream" not in release.config
    assert release.config["decision"]["listen"] == "0.0.0.0:8403"
    assert [port["port"] for port in release.one("Service", "shop")["spec"]["ports"]] == [80, 8403]
    assert {"port": 8403} in release.one("NetworkPolicy")["spec"]["ingress"][0]["ports"]
