"""Does the kubelet's part for a rendered pod: volumes, environment and probes, with the real binary.

Mounts move under a folder, the default ports become free ones, and 0.0.0.0 becomes POD_IP, so a
listener that the chart left on 127.0.0.1 is out of the probes' reach, as it is in a cluster.
"""

import base64
import json
import os
import re
import ssl
import subprocess
import tempfile
from pathlib import Path

from harness import BINARY, Process, eventually, fetch, free_port

POD_IP = "127.0.0.2"


def random_secret():
    return base64.b64encode(os.urandom(32)).decode()


def tls_secret(days=90):
    """The data of a kubernetes.io/tls Secret for POD_IP."""
    with tempfile.TemporaryDirectory() as folder:
        command = (
            f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days {days}"
            f" -subj /CN=shop -addext subjectAltName=IP:{POD_IP} -keyout tls.key -out tls.crt"
        )
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        return {name: Path(folder, name).read_text() for name in ("tls.crt", "tls.key")}


def trusting(secret):
    return ssl.create_default_context(cadata=secret["tls.crt"])


def project(folder, files):
    """Writes a volume as the kubelet does: a new folder, and then one link swapped."""
    folder.mkdir(parents=True, exist_ok=True)
    version = Path(tempfile.mkdtemp(prefix="..", dir=folder))
    for name, text in files.items():
        (version / name).write_text(text)
    (folder / "..data_tmp").symlink_to(version.name)
    (folder / "..data_tmp").replace(folder / "..data")
    for name in files:
        if not (folder / name).is_symlink():
            (folder / name).symlink_to(f"..data/{name}")


class Container:
    """The files and environment of the gateway's container in `release`."""

    def __init__(self, release, root, secrets=None):
        self.root = root
        self.secrets = secrets or {}
        self.ports = {port: free_port() for port in ("8400", "8401", "8402")}
        self.sync(release)
        self.environment = self.read_environment()

    def local(self, text):
        text = re.sub(r"/(etc|var/lib)/reftoken", lambda path: f"{self.root}{path[0]}", text)
        text = re.sub(r"(?<=:)840[012]\b", lambda port: str(self.ports[port[0]]), text)
        return re.sub(r"\b0\.0\.0\.0\b", POD_IP, text)

    def command(self, arguments):
        return [BINARY, *map(self.local, arguments)]

    def sync(self, release):
        """Brings the volumes up to date with `release` and `secrets`."""
        self.release = release
        volumes = {volume["name"]: volume for volume in release.pod["volumes"]}
        for mount in release.gateway["volumeMounts"]:
            assert "subPath" not in mount, "the kubelet would never update this mount"
            volume, folder = volumes[mount["name"]], Path(self.local(mount["mountPath"]))
            assert folder.is_relative_to(self.root)
            if "configMap" in volume:
                data = release.one("ConfigMap", volume["configMap"]["name"])["data"]
                project(folder, {name: self.local(text) for name, text in data.items()})
            elif "secret" in volume:
                project(folder, self.secrets[volume["secret"]["secretName"]])
            else:
                release.one("PersistentVolumeClaim", volume["persistentVolumeClaim"]["claimName"])
                folder.mkdir(parents=True, exist_ok=True)

    def read_environment(self):
        environment = {}
        for source in self.release.gateway.get("envFrom", []):
            environment |= self.secrets[source["secretRef"]["name"]]
        for variable in self.release.gateway["env"]:
            if "value" in variable:
                environment[variable["name"]] = self.local(variable["value"])
            else:
                reference = variable["valueFrom"]["secretKeyRef"]
                environment[variable["name"]] = self.secrets[reference["name"]][reference["key"]]
        return environment

    def exec(self, arguments):
        command = self.command(arguments)
        return subprocess.run(command, env=self.environment, capture_output=True, text=True, check=False)


class Pod(Container, Process):
    """That container, running. It has passed its startup probe once entered."""

    def __init__(self, release, root, secrets=None):
        Container.__init__(self, release, root, secrets)
        Process.__init__(self, self.command(release.gateway["args"]), root / "log", env=self.environment)

    def address(self, port):
        return f"{POD_IP}:{self.ports.get(str(port), port)}"

    def probe(self, container, kind):
        """The status that the probe gets."""
        get = container[kind]["httpGet"]
        return fetch(f"http://{self.address(get['port'])}{get['path']}")[0]

    def request(self, path="/", headers=None, context=None):
        """A request through the Service."""
        (port,) = self.release.one("Service", "shop")["spec"]["ports"]
        return fetch(f"{port['name']}://{self.address(port['targetPort'])}{path}", headers, context=context)

    def log_in(self, token, context=None):
        """The headers of a client for whom the app has set `token`."""
        _, headers, _ = self.request("/login", {"Reply-Reftoken-Set": token}, context)
        return {"Reftoken-Ref-Token": headers["Reftoken-Ref-Token"]}

    def real_token(self, headers, context=None):
        """What the app gets for a client with those headers."""
        return json.loads(self.request("/", headers, context)[2])["headers"].get("reftoken-real-token")

    def __enter__(self):
        try:
            self.line_with("listening")
            eventually(lambda: self.probe(self.release.gateway, "startupProbe") == 200, "the startup probe")
        except BaseException:
            self.__exit__()
            raise
        return self
