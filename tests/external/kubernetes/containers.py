"""Builds the Dockerfile's last stage with buildah and runs it with podman. Nothing is pulled."""

import json
import os
import shutil
import socketserver
import struct
import threading
from ipaddress import IPv4Address
from pathlib import Path

from harness import ROOT, run

IMAGE = "localhost/reftoken:test"


def static_binary(folder):
    """Gives the file that REFTOKEN_STATIC_BIN names, or else links the debug build statically in `folder`."""
    if ready := os.environ.get("REFTOKEN_STATIC_BIN"):
        return Path(ready)
    # An example gets the library with the same features as the tests, so after `cargo test` this compiles
    # nothing. `cargo rustc --bin` would choose other features, and replace the binary that other tests run.
    cargo = ["cargo", "build", "--locked", "--example", "vectors", "--message-format", "json"]
    messages = map(json.loads, run(*cargo, cwd=ROOT, seconds=3600).stdout.splitlines())
    files = {
        message["target"]["name"]: Path(message["filenames"][0])
        for message in messages
        if message["reason"] == "compiler-artifact"
    }
    libraries = [f"--extern={name}={files[name]}" for name in ("reftoken", "mimalloc")]
    libraries.append(f"-Ldependency={files['mimalloc'].parent}")
    options = ["--edition=2024", "-Ctarget-feature=+crt-static", "-Cstrip=symbols"]
    run("rustc", "src/main.rs", *options, *libraries, "-o", folder / "static", cwd=ROOT, seconds=600)
    return folder / "static"


class Engine:
    """Keeps its images, containers and volumes in `folder`, apart from the user's own."""

    def __init__(self, folder):
        for program in ("buildah", "podman", "runc"):
            assert shutil.which(program), f"{program} is not on PATH; scripts/install-test-tools installs it"
        # These choices also work inside another container, with no overlay mounts, systemd or journal.
        self.storage = [f"--root={folder}/root", f"--runroot={folder}/run", "--storage-driver=vfs"]
        self.command = ["podman", *self.storage, f"--tmpdir={folder}/tmp", "--runtime=runc"]
        self.command += ["--cgroup-manager=cgroupfs", "--events-backend=none"]

    def build(self, ready):
        context = f"--build-context=ready={ready}"
        run("buildah", *self.storage, "build", "--pull-never", context, "--tag", IMAGE, ROOT, seconds=300)

    def podman(self, *arguments, **options):
        return run(*self.command, *arguments, **options).stdout

    def run_command(self, *options):
        """Gives the command that starts the image with no capabilities, on the host's network."""
        confined = ["--cap-drop=all", "--security-opt=no-new-privileges"]
        # podman's default limits are higher than a confined host may grant.
        limits = ["--ulimit=nofile=1024:1024", "--ulimit=nproc=1024:1024"]
        network = ["--network=host", "--http-proxy=false"]
        return [*self.command, "run", "--rm", "--pull=never", *confined, *limits, *network, *options, IMAGE]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        # Without root, only podman can delete the files that belong to a container's users.
        self.podman("rm", "--all", "--force", "--time=0")
        self.podman("volume", "rm", "--all")
        self.podman("rmi", "--all", "--force")


class NameServer(socketserver.UDPServer):
    """A DNS server that gives every name the address 127.0.0.1. `asked` holds the names that it was asked."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            query, sender = self.request
            labels, at = [], 12
            while length := query[at]:
                labels.append(query[at + 1 : at + 1 + length].decode())
                at += 1 + length
            self.server.asked.add(".".join(labels))
            wants_ipv4 = query[at + 1 : at + 3] == b"\0\1"
            reply = query[:2] + struct.pack("!5H", 0x8180, 1, wants_ipv4, 0, 0) + query[12 : at + 5]
            if wants_ipv4:
                reply += struct.pack("!3HIH", 0xC00C, 1, 1, 60, 4) + IPv4Address("127.0.0.1").packed
            sender.sendto(reply, self.client_address)

    def __init__(self):
        # resolv.conf cannot name a port, so each test run takes a loopback address of its own.
        self.address = str(IPv4Address("127.128.0.0") + os.getpid())
        super().__init__((self.address, 53), self.Handler)
        self.asked = set()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
