"""The image, built from a static binary and run in a container."""

import shutil
import ssl
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from charts import SQLITE
from containers import IMAGE, Engine, NameServer, static_binary
from demo_session import Demo
from harness import STORE_SECRET, EchoApp, Gateway, eventually, fetch, run, subfolder
from openssl_keys import private_key

CONFIG = "/etc/reftoken/config/reftoken.yaml"
ARBITRARY_USER = "--user=12345:23456"


@pytest.fixture(scope="module")
def engine(tls):
    # podman refuses a folder whose path is as long as those of pytest.
    with tempfile.TemporaryDirectory() as name, Engine(name) as engine:
        ready = subfolder(Path(name), "ready")
        # This drops the executable bit, as a workflow's artifacts do.
        shutil.copyfile(static_binary(Path(name)), ready / "reftoken")
        shutil.copyfile(tls["cert"], ready / "ca-certificates.crt")
        (ready / "ca-certificates.crt").chmod(0o644)
        engine.build(ready)
        yield engine


@contextmanager
def serving(engine, folder, config, *options, name_server=None):
    """Runs the image's own command in a read-only container named `gateway`, with no writable /tmp."""
    files = {CONFIG: folder / "reftoken.yaml", "/etc/resolv.conf": folder / "resolv.conf"}
    files["/etc/resolv.conf"].write_text(f"nameserver {name_server}\n" if name_server else "")
    for file in files.values():
        file.touch()
        file.chmod(0o644)
    mounts = [f"--volume={file}:{path}:ro,z" for path, file in files.items()]
    command = engine.run_command(
        "--name=gateway", "--read-only", "--read-only-tmpfs=false", *mounts, *options
    )
    # Gateway appends `serve --config FILE`. The shell drops those three words, so the image's CMD applies.
    try:
        with Gateway(folder, config, ["bash", "-c", 'exec "${@:1:$#-3}"', "bash", *command]) as gateway:
            yield gateway
    finally:
        engine.podman("rm", "--force", "--ignore", "--time=0", "gateway")


def test_an_arbitrary_user_logs_in_drains_and_stops(engine, app, tmp_path):
    config = {"upstream": f"http://app.test:{app.server_port}"}
    with serving(engine, tmp_path, config, ARBITRARY_USER, "--add-host=app.test:127.0.0.1") as gateway:
        pid = engine.podman("inspect", "--format={{.State.Pid}}", "gateway").strip()
        assert "CapBnd:\t0000000000000000\n" in Path(f"/proc/{pid}/status").read_text()
        session = gateway.log_in("alice")
        assert gateway.real_token(session) == "alice"
        eventually(lambda: fetch(f"{gateway.admin}/readyz")[0] == 200, "readiness")

        # The chart's preStop hook also finds the program by the image's PATH.
        admin = gateway.admin.removeprefix("http://")
        assert engine.podman("exec", "gateway", "reftoken", "drain", "--admin-listen", admin) == "draining\n"
        assert fetch(f"{gateway.admin}/readyz")[0] == 503
        assert gateway.real_token(session) == "alice"

        engine.podman("kill", "--signal=TERM", "gateway")
        assert gateway.child.wait(30) == 0


def test_names_are_looked_up_in_the_hosts_file_and_then_by_dns(engine, app, tmp_path):
    try:
        dns = NameServer()
    except PermissionError:
        pytest.fail("a DNS server needs root, or the sysctl net.ipv4.ip_unprivileged_port_start=53")
    listed = {"path": "/listed", "auth": "optional", "upstream": f"http://listed.test:{app.server_port}"}
    routes = [listed, {"path": "/", "auth": "optional"}]
    config = {"upstream": f"http://app.test:{app.server_port}", "routes": routes}
    options = [ARBITRARY_USER, "--add-host=listed.test:127.0.0.1"]
    with dns, serving(engine, tmp_path, config, *options, name_server=dns.address) as gateway:
        assert [fetch(gateway.url + path)[0] for path in ("/", "/listed")] == [200, 200]
    assert dns.asked == {"app.test"}


def test_the_images_ca_roots_are_trusted(engine, tls, tmp_path):
    key, certificate = private_key(tmp_path, "P-256"), tmp_path / "app.crt"
    signed = ["-CA", tls["cert"], "-CAkey", tls["key"], "-addext", "basicConstraints=CA:FALSE"]
    names = ["-subj", "/CN=app", "-addext", "subjectAltName=IP:127.0.0.1"]
    run("openssl", "req", "-x509", "-key", key, *signed, *names, "-out", certificate)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)

    class SecureApp(EchoApp):
        def get_request(self):
            connection, address = super().get_request()
            return context.wrap_socket(connection, server_side=True), address

    with SecureApp() as app:
        config = {"upstream": f"https://127.0.0.1:{app.server_port}"}
        with serving(engine, tmp_path, config, ARBITRARY_USER) as gateway:
            assert gateway.real_token(gateway.log_in("alice")) == "alice"


def test_the_images_own_user_keeps_sessions_in_a_new_volume(engine, app, tmp_path):
    config = {"upstream": app.url, "store": SQLITE}
    options = ["--volume=sessions:/var/lib/reftoken", f"--env=STORE_SECRET={STORE_SECRET}"]
    with serving(engine, tmp_path, config, *options) as gateway:
        session = gateway.log_in("alice")
    with serving(engine, tmp_path, config, *options) as gateway:
        assert gateway.real_token(session) == "alice"


def test_the_folders_have_their_owners_and_modes(engine):
    """podman hands a new volume to the container's user, but Docker copies the owner from the image."""
    engine.podman("create", "--name=files", "--pull=never", "--network=none", IMAGE)
    with tempfile.NamedTemporaryFile() as archive:
        engine.podman("export", "--output", archive.name, "files")
        with tarfile.open(archive.name) as files:
            found = {file.name: (file.uid, file.gid, file.mode & 0o7777) for file in files}
    assert found["tmp"] == (0, 0, 0o1777)
    assert found["var/lib/reftoken"] == (65532, 65532, 0o755)
    assert found["usr/local/bin/reftoken"] == (0, 0, 0o755)


def test_the_demo_finds_a_folder_for_its_temporary_files(engine, tmp_path):
    with Demo(tmp_path, [*engine.run_command(ARBITRARY_USER), "demo"]) as demo:
        unverified = ssl.create_default_context()
        unverified.check_hostname, unverified.verify_mode = False, ssl.CERT_NONE
        assert fetch(demo.url, context=unverified)[0] == 200
