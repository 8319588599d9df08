"""The hardware and the versions that the figures belong to."""

import os
import platform
import subprocess

from .lab import Lab
from .proxy import CIPHER
from .report import paragraph
from .system import find, output


def version(*command: str) -> str:
    # nginx prints its version to standard error, and wrk exits with 1 after printing its own.
    result = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    return find(r"(\d+\.\d+\.\d+)", result.stdout + result.stderr)


def describe(lab: Lab) -> None:
    cpu = output("env", "LC_ALL=C", "lscpu").decode()
    model = find(r"^\s*Model name:\s+(.+)", cpu)
    kind = "virtual CPUs" if "Hypervisor vendor" in cpu else "CPUs"
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    system = platform.freedesktop_os_release()["PRETTY_NAME"]
    kernel = find(r"^(\d+\.\d+)", platform.release())
    paragraph(f"Hardware: {model}, {os.cpu_count()} {kind}, {memory:.0f} GiB; {system}, Linux {kernel}.")

    commands = {
        "reftoken": (os.environ["REFTOKEN_BIN"], "--version"),
        "nginx": ("nginx", "-v"),
        "HAProxy": ("haproxy", "-v"),
        "Envoy": (os.environ["ENVOY_BIN"], "--version"),
        "Redis": ("redis-server", "--version"),
        "OpenSSL": ("openssl", "version"),
        "wrk": ("wrk", "--version"),
        "h2load": ("h2load", "--version"),
    }
    paragraph(f"Versions: {', '.join(f'{name} {version(*command)}' for name, command in commands.items())}.")

    tokens = lab.provider.tokens
    paragraph(
        f"The proxy has CPU {lab.cores.proxy}; the load, the app and Redis share CPU {lab.cores.load}. "
        f"TLS 1.3 with {CIPHER}, X25519 and an ECDSA P-256 certificate. "
        f"{len(set(tokens)):,} RS256-2048 tokens of {len(tokens[0])} bytes. "
        "A figure with a range is the median of the rounds, with the least and the greatest."
    )
