"""The `websockets` library, as the client and as the app."""

import asyncio
import functools
import json
import ssl
import threading
import time
from contextlib import suppress

import jwt
import pytest
from harness import Gateway, fetch, free_port
from strangers.servers import nginx
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.server import serve

PATIENCE = 30


def in_event_loop(test):
    """The library's threaded client now and then never sends its handshake over TLS 1.3."""

    @functools.wraps(test)
    def run(chat):
        asyncio.run(asyncio.wait_for(test(chat), PATIENCE))

    return run


def greet_and_echo(connection):
    with suppress(ConnectionClosed):
        connection.send(json.dumps(dict(connection.request.headers)))
        for message in connection:
            if message == "leave":
                connection.close(4000, "as asked")
            connection.send(message)


class Chat:
    """A client of the gateway, logged in."""

    def __init__(self, gateway, context):
        self.gateway, self.context = gateway, context
        _, headers, _ = fetch(gateway.url, {"Reply-Reftoken-Set": "the real token"}, context=context)
        self.credential = {"Reftoken-Ref-Token": headers["Reftoken-Ref-Token"]}

    def connect(self, subprotocols=("chat.v1", "chat.v2")):
        url = self.gateway.url.replace("http", "ws") + "/chat"
        return connect(url, ssl=self.context, additional_headers=self.credential, subprotocols=subprotocols)

    def log_out(self):
        fetch(self.gateway.url, self.credential | {"Reply-Reftoken-Logout": "1"}, context=self.context)


@pytest.fixture
def chat_app():
    with serve(greet_and_echo, "127.0.0.1", 0, subprotocols=["chat.v2"]) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.socket.getsockname()[1]}"


@pytest.fixture(params=["ws", "wss"])
def chat(request, tmp_path, app, chat_app, tls):
    routes = [{"path": "/chat", "upstream": chat_app}, {"path": "/", "auth": "optional"}]
    config, context = {"upstream": app.url, "routes": routes}, None
    if request.param == "wss":
        config["tls"], context = tls, ssl.create_default_context(cafile=tls["cert"])
    with Gateway(tmp_path, config) as gateway:
        yield Chat(gateway, context)


@in_event_loop
async def test_messages_pings_and_the_close_pass_under_the_agreed_subprotocol(chat):
    async with chat.connect() as connection:
        assert connection.subprotocol == "chat.v2"
        assert "permessage-deflate" in connection.response.headers["Sec-WebSocket-Extensions"]
        handshake = json.loads(await connection.recv())
        assert handshake["reftoken-real-token"] == "the real token"
        assert "reftoken-ref-token" not in handshake

        for message in ["héllo", bytes(range(256)) * 2048]:
            await connection.send(message)
            assert await connection.recv() == message
        pong = await connection.ping()
        await pong

        await connection.send("leave")
        with pytest.raises(ConnectionClosed) as closed:
            await connection.recv()
        assert (closed.value.rcvd.code, closed.value.rcvd.reason) == (4000, "as asked")


@in_event_loop
async def test_a_logout_closes_its_own_connection_and_no_other(chat):
    other = Chat(chat.gateway, chat.context)
    async with chat.connect() as ended, other.connect() as kept:
        await ended.recv()
        await kept.recv()
        chat.log_out()
        with pytest.raises(ConnectionClosed):
            await ended.recv()
        await kept.send("still here")
        assert await kept.recv() == "still here"

    with pytest.raises(InvalidStatus) as refused:
        await chat.connect()
    assert json.loads(refused.value.response.body)["code"] == "session_unknown"


@in_event_loop
async def test_the_apps_own_refusal_reaches_the_client(chat):
    with pytest.raises(InvalidStatus) as refused:
        await chat.connect(subprotocols=["chat.v1"])
    assert refused.value.response.status_code == 400
    assert b"chat.v2" in refused.value.response.body


def test_a_cookie_websocket_passes_nginx_on_another_port(tmp_path, app):
    async def first_message(port, cookie):
        url, origin = f"ws://127.0.0.1:{port}/chat", f"http://127.0.0.1:{port}"
        async with connect(url, origin=origin, additional_headers={"Cookie": cookie}) as connection:
            return json.loads(await connection.recv())

    with serve(greet_and_echo, "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        chat = {"path": "/chat", "upstream": f"http://127.0.0.1:{server.socket.getsockname()[1]}"}
        config = {"upstream": app.url, "trusted_proxies": ["127.0.0.1"], "routes": [chat, {"auth": "none"}]}
        port = free_port()
        with Gateway(tmp_path, config) as gateway, nginx(tmp_path, port, gateway.address):
            cookie = fetch(gateway.url, {"Reply-Reftoken-Set-Cookie": "ann"})[1]["Set-Cookie"].split(";")[0]
            assert asyncio.run(first_message(port, cookie))["reftoken-real-token"] == "ann"


@pytest.mark.parametrize(("chosen", "offered"), [("chat.v2", ["chat.v2"]), (None, [])])
def test_chromium_sends_its_token_as_a_subprotocol(tmp_path, page, chosen, offered):
    secret = "s" * 32
    issuer = {"audiences": "any", "secret": secret, "token_from": [{"subprotocol": "bearer."}]}
    token = jwt.encode({"sub": "ann", "exp": time.time() + 600}, secret)
    open_socket = """([url, protocols]) => new Promise((resolve, reject) => {
        const socket = new WebSocket(url, protocols);
        socket.onmessage = (event) => resolve([socket.protocol, JSON.parse(event.data)]);
        socket.onerror = () => reject(new Error("the handshake failed"));
    })"""
    with serve(greet_and_echo, "127.0.0.1", 0, subprotocols=offered or None) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        upstream = f"http://127.0.0.1:{server.socket.getsockname()[1]}"
        with Gateway(tmp_path, {"upstream": upstream, "issuers": {"idp": issuer}}) as gateway:
            page.goto(f"{gateway.admin}/healthz")
            protocols = [f"bearer.{token}", *offered]
            protocol, seen = page.evaluate(open_socket, [f"ws://{gateway.address}/", protocols])
    assert protocol == (chosen or f"bearer.{token}")
    assert (seen["authorization"], seen.get("sec-websocket-protocol")) == (f"Bearer {token}", chosen)
