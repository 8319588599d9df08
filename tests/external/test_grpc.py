"""grpcio, as the client and as the app. Messages are plain bytes, so nothing is generated."""

import json
import queue
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest
from harness import Gateway

PATIENCE = 30
ROUTES = [
    {"path": "/shop.Shop/LogIn", "auth": "none"},
    {"path": "/shop.Shop/Manage", "require": {"scopes": ["admin"]}},
]


def log_in(real_token, context):
    context.send_initial_metadata([("reftoken-set", real_token.decode())])
    return b""


def inspect(_, context):
    context.set_trailing_metadata([("cost", "3")])
    return json.dumps(dict(context.invocation_metadata())).encode()


def shout(messages, _):
    for message in messages:
        yield message.upper()


def run_out(count, context):
    yield from [b"item"] * int(count)
    context.set_trailing_metadata([("shelf", "7"), ("detail-bin", b"\x00\xff")])
    context.abort(grpc.StatusCode.FAILED_PRECONDITION, "sold out: café")


@pytest.fixture
def shop():
    methods = {
        "LogIn": grpc.unary_unary_rpc_method_handler(log_in),
        "Inspect": grpc.unary_unary_rpc_method_handler(inspect),
        "Shout": grpc.stream_stream_rpc_method_handler(shout),
        "RunOut": grpc.unary_stream_rpc_method_handler(run_out),
    }
    server = grpc.server(ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("shop.Shop", methods)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    yield f"h2c://127.0.0.1:{port}"
    server.stop(None).wait()


@pytest.fixture(params=["h2c", "tls"])
def channel(request, tmp_path, shop, tls):
    secure = request.param == "tls"
    config = {"upstream": shop, "routes": ROUTES} | ({"tls": tls} if secure else {})
    trust = grpc.ssl_channel_credentials(Path(tls["cert"]).read_bytes())
    with (
        Gateway(tmp_path, config) as gateway,
        grpc.secure_channel(gateway.address, trust)
        if secure
        else grpc.insecure_channel(gateway.address) as opened,
    ):
        yield opened


@pytest.fixture
def session(channel):
    """The options of a call by someone who has logged in."""
    _, call = channel.unary_unary("/shop.Shop/LogIn").with_call(b"the real token", timeout=PATIENCE)
    answered = dict(call.initial_metadata())
    assert "reftoken-set" not in answered
    return {"metadata": [("reftoken-ref-token", answered["reftoken-ref-token"])], "timeout": PATIENCE}


def test_a_unary_call_gets_the_real_token_and_returns_trailers(channel, session):
    answer, call = channel.unary_unary("/shop.Shop/Inspect").with_call(b"", **session)
    received = json.loads(answer)
    assert received["reftoken-real-token"] == "the real token"
    assert "reftoken-ref-token" not in received
    assert dict(call.trailing_metadata()) == {"cost": "3"}


def test_each_streamed_message_is_answered_before_the_next_is_sent(channel, session):
    outbox = queue.SimpleQueue()
    answers = channel.stream_stream("/shop.Shop/Shout")(iter(outbox.get, None), **session)
    try:
        # The second is larger than a flow-control window.
        for message in [b"one", b"two" * 2**20, b"three"]:
            outbox.put(message)
            assert next(answers) == message.upper()
    finally:
        outbox.put(None)
    assert list(answers) == []
    assert answers.code() == grpc.StatusCode.OK


@pytest.mark.parametrize("count", [0, 2], ids=["trailers only", "after messages"])
def test_an_error_status_arrives_with_its_trailers(channel, session, count):
    answers = channel.unary_stream("/shop.Shop/RunOut")(b"%d" % count, **session)
    assert [next(answers) for _ in range(count)] == [b"item"] * count
    with pytest.raises(grpc.RpcError):
        next(answers)
    assert (answers.code(), answers.details()) == (grpc.StatusCode.FAILED_PRECONDITION, "sold out: café")
    trailers = dict(answers.trailing_metadata())
    assert (trailers["shelf"], trailers["detail-bin"]) == ("7", b"\x00\xff")


def assert_refused(channel, method, options, status, code):
    with pytest.raises(grpc.RpcError) as refused:
        channel.unary_unary(f"/shop.Shop/{method}")(b"", **options)
    assert refused.value.code() == status
    # A client also derives a status from a bare 401 or 403, but not this message.
    assert code in refused.value.details()


def test_a_call_with_no_credential_is_unauthenticated(channel):
    assert_refused(
        channel, "Inspect", {"timeout": PATIENCE}, grpc.StatusCode.UNAUTHENTICATED, "token_missing"
    )


def test_a_call_without_the_scope_is_denied(channel, session):
    assert_refused(channel, "Manage", session, grpc.StatusCode.PERMISSION_DENIED, "insufficient_scope")
