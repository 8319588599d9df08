"""The real clients. Each takes steps against a URL, and gives for each a dict, or None for a failure."""

import hashlib
import http.client
import json
import subprocess
import tempfile
import time
from dataclasses import asdict
from pathlib import Path

from harness import free_port, run

from .servers import HERE, nginx

# Its own limit is 100, and the table has more.
http.client._MAXHEADERS = 1000


def result(status, body, headers):
    """`headers` maps a name in lower case to its values."""
    return {
        "status": status,
        "body": hashlib.sha256(body).hexdigest(),
        "location": next(iter(headers.get("location", [])), None),
        "cookies": headers.get("set-cookie", []),
    }


def node(url, steps):
    return json.loads(
        run("node", HERE / "client.js", url, json.dumps([asdict(step) for step in steps])).stdout
    )


def python(url, steps):
    """http.client writes its whole body before it reads, and reuses a connection unless it is told not to."""
    connection, results = http.client.HTTPConnection(url.removeprefix("http://")), []
    for step in steps:
        try:
            results.append(python_step(connection, step))
        except (OSError, http.client.HTTPException):
            results.append(None)
            connection.close()
    connection.close()
    return results


def python_step(connection, step):
    body = b"u" * step.upload or None
    headers = {"Expect": "100-continue"} if step.expect else {}
    connection.request(step.method, step.path, iter([body]) if step.chunked else body, headers)
    connection.sock.settimeout(0.3 if step.reading == "cancel" else 60)
    response, pieces = connection.getresponse(), []
    time.sleep(0.5 if step.reading == "pause" else 0)
    while step.reading == "slow" and (piece := response.read(20_000)):
        pieces.append(piece)
        time.sleep(0.01)
    body = b"".join(pieces) + response.read()
    return result(response.status, body, {name.lower(): response.msg.get_all(name) for name in response.msg})


def curl(url, steps, version="--http1.1"):
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, str(at)) for at in range(len(steps))]
        calls = [["--next", version, *curl_step(url, *pair)] for pair in zip(steps, outputs, strict=True)]
        command = ["curl", *[word for call in calls for word in call][1:]]
        reports = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout.split("\t")
        results = []
        for step, output, report in zip(steps, outputs, reports[:-1], strict=True):
            exit_code, status, headers = report.split(" ", 2)
            body = output.read_bytes() if output.exists() and step.method != "HEAD" else b""
            results.append(result(int(status), body, json.loads(headers)) if exit_code == "0" else None)
        return results


def curl_step(url, step, output):
    words = ["-sgk", url + step.path, "-o", output, "-w", "%{exitcode} %{response_code} %{header_json}\t"]
    words += ["--head"] if step.method == "HEAD" else ["-X", step.method]
    words += ["-H", "Expect: 100-continue" if step.expect else "Expect:", "--expect100-timeout", "60"]
    if step.upload:
        output.with_suffix(".upload").write_bytes(b"u" * step.upload)
        words += ["--data-binary", f"@{output}.upload"]
    words += ["-H", "Transfer-Encoding: chunked"] if step.chunked else []
    readings = {
        "slow": ["--limit-rate", "2M"],
        "pause": ["--limit-rate", "500K"],
        "cancel": ["--max-time", "0.3"],
    }
    return words + readings.get(step.reading, [])


def curl_http2(url, steps):
    """HTTP/2 by ALPN, where the URL has TLS."""
    return curl(url, steps, "--http2" if url.startswith("https:") else "--http1.1")


def nginx_in_front(url, steps):
    with tempfile.TemporaryDirectory() as folder:
        port = free_port()
        with nginx(Path(folder), port, url.removeprefix("http://"), "proxy_buffer_size 8k;"):
            return python(f"http://127.0.0.1:{port}", steps)


CLIENTS = [curl, curl_http2, node, python, nginx_in_front]
