"""Calls by grpcio to grpcio end the same way directly and through the gateway."""

import hashlib
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from harness import Gateway

PATIENCE = 60
# The server ends each connection with a GOAWAY after this long, as many do to spread their load.
SERVER_OPTIONS = [("grpc.max_connection_age_ms", 500), ("grpc.max_connection_age_grace_ms", 60_000)]


def digest(messages, _):
    return hashlib.sha256(b"".join(messages)).digest()


def refuse(_, context):
    context.abort(grpc.StatusCode.PERMISSION_DENIED, "not read")


def watch(request, _):
    delay, count = request.split()
    time.sleep(float(delay))
    yield from [b"tick"] * int(count)


def digest_late(messages, context):
    time.sleep(1)
    return digest(messages, context)


def outcome(call):
    try:
        return call()
    except grpc.RpcError as error:
        return error.code()


def send(channel, method, messages):
    return outcome(lambda: channel.stream_unary(f"/t.T/{method}")(iter(messages), timeout=PATIENCE))


def count_ticks(channel, request, pause=0, deadline=PATIENCE):
    call = channel.unary_stream("/t.T/Watch")(request, timeout=deadline)
    time.sleep(pause)
    return outcome(lambda: len(list(call)))


def cancel_then_call(channel):
    calls = [channel.unary_stream("/t.T/Watch")(b"0 100000", timeout=PATIENCE) for _ in range(30)]
    return [call.cancel() for call in calls], send(channel, "Digest", [b"a"])


def many_at_once(channel):
    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(lambda size: send(channel, "Digest", [b"a" * size]), range(0, 60_000, 100)))


EXCHANGES = {
    "large messages": lambda channel: send(channel, "Digest", [b"a" * 3_000_000] * 3),
    "an early refusal": lambda channel: send(channel, "Refuse", [b"a" * 100_000] * 30),
    "an unknown method": lambda channel: send(channel, "Absent", [b"a"]),
    "tiny messages to a paused server": lambda channel: send(channel, "DigestLate", [b"a"] * 5000),
    "tiny messages to a paused client": lambda channel: count_ticks(channel, b"0 5000", pause=1),
    "a watch whose first message is late": lambda channel: count_ticks(channel, b"5 1"),
    "a deadline": lambda channel: count_ticks(channel, b"2 1", deadline=0.3),
    "cancellations": cancel_then_call,
    "many calls across GOAWAYs": many_at_once,
}


@pytest.fixture(scope="module")
def addresses(tmp_path_factory):
    methods = {
        "Digest": grpc.stream_unary_rpc_method_handler(digest),
        "DigestLate": grpc.stream_unary_rpc_method_handler(digest_late),
        "Refuse": grpc.stream_unary_rpc_method_handler(refuse),
        "Watch": grpc.unary_stream_rpc_method_handler(watch),
    }
    handlers = [grpc.method_handlers_generic_handler("t.T", methods)]
    server = grpc.server(ThreadPoolExecutor(64), handlers, options=SERVER_OPTIONS)
    direct = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    config = {"upstream": f"h2c://{direct}", "timeouts": {"response": "1s"}}
    with Gateway(tmp_path_factory.mktemp("grpc"), config) as gateway:
        yield direct, gateway.address
    server.stop(None).wait()


@pytest.mark.parametrize("name", EXCHANGES)
def test_the_results_agree(addresses, name):
    with grpc.insecure_channel(addresses[0]) as direct, grpc.insecure_channel(addresses[1]) as through:
        expected = EXCHANGES[name](direct)
        assert expected != grpc.StatusCode.UNAVAILABLE
        assert EXCHANGES[name](through) == expected
