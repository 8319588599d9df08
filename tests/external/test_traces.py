"""Spans, as `opentelemetry-proto` decodes them at a collector."""

import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from harness import STORE_SECRET, Gateway, eventually, fetch, free_port
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Span

TRACE, CLIENT_SPAN = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
SAMPLED = {"traceparent": f"00-{TRACE}-{CLIENT_SPAN}-01", "tracestate": "vendor=1"}


class Collector(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.posts.append((self.path, self.headers, body))
        for resource in ExportTraceServiceRequest.FromString(body).resource_spans:
            self.server.spans += [span for scope in resource.scope_spans for span in scope.spans]
        self.send_response(200)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def collector():
    with ThreadingHTTPServer(("127.0.0.1", 0), Collector) as server:
        server.posts, server.spans, server.url = [], [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


def seen_by_app(gateway, headers):
    return json.loads(fetch(gateway.url, headers)[2])["headers"]


def test_client_gateway_store_provider_and_app_are_one_trace_that_a_drain_flushes(tmp_path, app, collector):
    issuer = {"audiences": "any", "client": {"id": "a", "secret": "client-secret"}, "introspection": {}}
    config = {
        "upstream": app.url,
        "tracing": {"endpoint": collector.url, "service_name": "door", "headers": {"X-Key": "k"}},
        "store": {"url": "sqlite://store.db", "secrets": [STORE_SECRET], "timeout": "10s"},
        "issuers": {"idp": issuer | {"endpoints": {"introspection": f"{app.url}/introspect"}}},
        "routes": [{"name": "orders", "auth": "optional"}],
    }
    with Gateway(tmp_path, config) as gateway:
        session = gateway.log_in('{"sub":"secret-user"}')
        reference = session["Reftoken-Ref-Token"]
        seen = json.loads(fetch(f"{gateway.url}/{reference}?q=secret-query", SAMPLED | session)[2])["headers"]
        assert fetch(gateway.url, SAMPLED | {"Authorization": "Bearer secret-token"})[0] == 503
        gateway.line_with(f'"trace_id":"{TRACE}"')

    spans = [span for span in collector.spans if span.trace_id.hex() == TRACE]
    servers = [span for span in spans if span.kind == Span.SPAN_KIND_SERVER]
    assert [(span.name, span.parent_span_id.hex()) for span in servers] == [("GET orders", CLIENT_SPAN)] * 2
    children = {span.name: span for span in spans if span.parent_span_id in [s.span_id for s in servers]}
    assert children.keys() == {"store get", "GET", "POST introspection"}
    assert (seen["traceparent"], seen["tracestate"]) == (
        f"00-{TRACE}-{children['GET'].span_id.hex()}-01",
        "vendor=1",
    )
    to_app = {attribute.key: attribute.value for attribute in children["GET"].attributes}
    assert f"http://{to_app['server.address'].string_value}:{to_app['server.port'].int_value}" == app.url
    statuses = [
        a.value.int_value for s in servers for a in s.attributes if a.key == "http.response.status_code"
    ]
    assert sorted(statuses) == [200, 503]
    for path, headers, body in collector.posts:
        assert (path, headers["X-Key"], b"door" in body) == ("/v1/traces", "k", True)
        assert b"secret" not in body and reference.encode() not in body


@pytest.mark.parametrize(("trusted", "flag"), [([], "00"), (["127.0.0.1"], "01")])
def test_only_a_trusted_proxy_decides_on_sampling(tmp_path, app, collector, monkeypatch, trusted, flag):
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", collector.url)
    with Gateway(
        tmp_path, {"upstream": app.url, "trusted_proxies": trusted, "tracing": {"sample": 0}}
    ) as gateway:
        assert re.fullmatch(f"00-{TRACE}-[0-9a-f]{{16}}-{flag}", seen_by_app(gateway, SAMPLED)["traceparent"])
        restarted = seen_by_app(gateway, SAMPLED | {"traceparent": f"00-{'0' * 32}-{CLIENT_SPAN}-01"})
        assert int(restarted["traceparent"].split("-")[1], 16) and "tracestate" not in restarted
    assert len(collector.spans) == 2 * int(flag)


@pytest.mark.parametrize("tracing", [{}, {"tracing": {}}])
def test_with_tracing_off_or_disabled_a_traceparent_passes_untouched(tmp_path, app, monkeypatch, tracing):
    monkeypatch.setenv("OTEL_SDK_DISABLED", "true")
    with Gateway(tmp_path, {"upstream": app.url, **tracing}) as gateway:
        assert seen_by_app(gateway, SAMPLED)["traceparent"] == SAMPLED["traceparent"]


def test_a_dead_collector_costs_spans_which_are_counted(tmp_path, app):
    config = {"upstream": app.url, "tracing": {"endpoint": f"http://127.0.0.1:{free_port()}"}}
    with Gateway(tmp_path, config) as gateway:
        assert [fetch(gateway.url)[0] for _ in range(5)] == [200] * 5
        eventually(
            lambda: b"reftoken_spans_dropped_total 10\n" in fetch(f"{gateway.admin}/metrics")[2], "the count"
        )
