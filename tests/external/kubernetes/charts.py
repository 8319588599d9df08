"""Renders the charts with Helm's own engine, and validates what comes out."""

import shutil
import subprocess

import helm_python as helm
import yaml
from cloudcoil.models.cert_manager.v1 import Certificate
from cloudcoil.models.prometheus_operator.v1 import PrometheusRule, ServiceMonitor
from harness import ROOT, TOOLS

CHART = ROOT / "helm/reftoken"
LIBRARY = CHART / "charts/reftoken-sidecar"
EXAMPLE = ROOT / "helm/examples/own-chart"

REQUIRED = {
    "app": {"image": "registry.example/shop:1.0"},
    "image": {"repository": "registry.example/reftoken"},
}
REDIS = {"url": "redis://redis:6379", "secrets": ["${STORE_SECRET}"]}
SQLITE = {"url": "sqlite:///var/lib/reftoken/reftoken.db", "secrets": ["${STORE_SECRET}"]}
CUSTOM_KINDS = {
    "Certificate": Certificate,
    "PrometheusRule": PrometheusRule,
    "ServiceMonitor": ServiceMonitor,
}


def merged(base, over):
    if not (isinstance(base, dict) and isinstance(over, dict)):
        return over
    return base | {key: merged(base.get(key), value) for key, value in over.items()}


def named(items, name):
    (item,) = [item for item in items if item["name"] == name]
    return item


class Release:
    """What `helm template` gives for the chart in `folder`."""

    def __init__(self, folder, values, name="shop"):
        with helm.Chart.load(folder) as chart:
            chart.validate_schema(values)
            files = chart.render(values, name=name, namespace="prod")
        self.notes = "".join(text for path, text in files.items() if path.endswith("NOTES.txt"))
        manifests = [text for path, text in files.items() if path.endswith(".yaml")]
        self.objects = [item for text in manifests for item in yaml.safe_load_all(text) if item]

    def all(self, kind):
        return [item for item in self.objects if item["kind"] == kind]

    def one(self, kind, name=None):
        (item,) = [item for item in self.all(kind) if name in (None, item["metadata"]["name"])]
        return item

    @property
    def template(self):
        return self.one("Deployment")["spec"]["template"]

    @property
    def pod(self):
        return self.template["spec"]

    @property
    def gateway(self):
        return named(self.pod.get("initContainers", []) + self.pod["containers"], "reftoken")

    @property
    def app(self):
        return named(self.pod["containers"], "app")

    @property
    def config_text(self):
        name = named(self.pod["volumes"], "reftoken-config")["configMap"]["name"]
        return self.one("ConfigMap", name)["data"]["reftoken.yaml"]

    @property
    def config(self):
        return yaml.safe_load(self.config_text)

    def validate(self, versions=("1.30", "1.37")):
        """kubernetes-validate passes kinds that it does not know, so those go to their own models."""
        built_in = [item for item in self.objects if item["kind"] not in CUSTOM_KINDS]
        for version in versions:
            command = [TOOLS / "kubernetes-validate", "--strict", "-k", version, "-"]
            text = yaml.safe_dump_all(built_in)
            run = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
            assert run.returncode == 0, run.stdout + run.stderr
            assert run.stdout.count(" passed for resource ") == len(built_in), run.stdout
        for item in self.objects:
            if model := CUSTOM_KINDS.get(item["kind"]):
                model.model_validate(item, extra="forbid")


def render(values=None, name="shop", chart=CHART):
    return Release(chart, merged(REQUIRED, values or {}), name)


def example_chart(folder):
    """The example chart in `folder`, after `helm dependency update`."""
    copy = shutil.copytree(ROOT / "helm", folder / "helm") / EXAMPLE.relative_to(ROOT / "helm")
    helm.dependency_update(copy, skip_refresh=True)
    return copy


def chart_on(version, folder):
    """The chart as a cluster of that version sees it. The SDK renders only for the newest."""
    copy = shutil.copytree(CHART, folder / "reftoken")
    helpers = copy / "templates/_helpers.tpl"
    helpers.write_text(helpers.read_text().replace(".Capabilities.KubeVersion.Version", f'"{version}"'))
    return copy
