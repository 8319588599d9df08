"""A pod is replaced in the kubelet's order while real clients keep their connections to it."""

import socket
import socketserver
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest
from charts import render
from harness import eventually
from kubelet import Pod, tls_secret
from strangers.clients import CLIENTS, curl_http2
from strangers.exchanges import STEADY
from strangers.servers import App


class Service(socketserver.ThreadingTCPServer):
    """Like kube-proxy, it sends new connections to `endpoint` and leaves open ones where they are."""

    daemon_threads = True

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(self.server.endpoint) as pod:
                threading.Thread(target=self.copy, args=[self.request, pod], daemon=True).start()
                self.copy(pod, self.request)

        def copy(self, source, sink):
            with suppress(OSError):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while piece := source.recv(1 << 16):
                    sink.sendall(piece)
                sink.shutdown(socket.SHUT_WR)

    def __init__(self, pod):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.lead_to(pod)
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def lead_to(self, pod):
        host, port = pod.address(8400).split(":")
        self.endpoint = host, int(port)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


@pytest.mark.parametrize("client", CLIENTS, ids=lambda client: client.__name__)
def test_a_rollout_fails_no_request(client, tmp_path):
    uses_tls = client is curl_http2
    with ExitStack() as stack:
        pods = []
        for name in ("old", "new"):
            (tmp_path / name).mkdir()
            app = App.planned("node", tmp_path / name)
            values = {"app": {"port": app.http1_port}, "shutdown": {"delaySeconds": 1}}
            release = render(values | {"tls": {"secretName": "tls" if uses_tls else ""}})
            pod = stack.enter_context(Pod(release, tmp_path / name, {"tls": tls_secret()}))
            pods.append((pod, stack.enter_context(app.running())))
        (old, old_app), (new, _) = pods
        service = stack.enter_context(Service(old))
        url = f"{'https' if uses_tls else 'http'}://127.0.0.1:{service.server_address[1]}"
        results = stack.enter_context(ThreadPoolExecutor()).submit(client, url, STEADY)
        old.line_with("/digest")

        # The hooks start at once, the endpoints change a little later, and the sidecar's SIGTERM is last.
        program, *arguments = old.release.gateway["lifecycle"]["preStop"]["exec"]["command"]
        assert (program, old.exec(arguments).returncode) == ("reftoken", 0)
        time.sleep(0.3)
        service.lead_to(new)
        time.sleep(old.release.app["lifecycle"]["preStop"]["sleep"]["seconds"])
        old_app.child.terminate()
        eventually(lambda: old_app.child.poll() is not None, "the old app to exit")
        time.sleep(0.3)
        old.child.terminate()

        assert [result and result["status"] for result in results.result()] == [200] * len(STEADY)
        assert old.child.wait(60) == 0
        new.line_with("/digest")
