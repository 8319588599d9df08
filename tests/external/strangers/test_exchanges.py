"""Each exchange, by each client with each app, ends the same way directly and through the gateway."""

import json
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest
from harness import Gateway, run

from .clients import CLIENTS, curl_http2, python
from .exchanges import EXCHANGES, MAY_FAIL_DIRECTLY, OK, STEADY, Step
from .servers import APPS, HERE, App

ROUTES = [{"path": "/private"}, {"auth": "none"}]
LOAD_REQUESTS = int(os.environ.get("REFTOKEN_LOAD_REQUESTS", 5000))

each_client = pytest.mark.parametrize("client", CLIENTS, ids=lambda client: client.__name__)


def statuses(results):
    return [result and result["status"] for result in results]


@contextmanager
def reloading(gateway):
    """Changes a setting that replaces the pools, again and again, so that no connection is spared."""
    config, done = json.loads(gateway.file.read_text()), threading.Event()

    def reload():
        for seconds in range(30, 1_000_000):
            gateway.file.with_suffix(".new").write_text(
                json.dumps(config | {"timeouts": {"connect": seconds}})
            )
            gateway.file.with_suffix(".new").replace(gateway.file)
            gateway.child.send_signal(signal.SIGHUP)
            if done.wait(0.2):
                return

    thread = threading.Thread(target=reload)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    assert gateway.log.read_text().count("configuration reloaded") > 2


@pytest.fixture(scope="module", params=APPS)
def site(request, tmp_path_factory, tls):
    """An app, and a gateway in front of it both with and without TLS."""
    app = App.planned(request.param, tmp_path_factory.mktemp("app"))
    config = {"upstream": app.upstream, "routes": ROUTES}
    with (
        app.running(),
        Gateway(tmp_path_factory.mktemp("plain"), config) as plain,
        Gateway(tmp_path_factory.mktemp("secure"), config | {"tls": tls}) as secure,
    ):
        yield app, plain, secure


@pytest.mark.parametrize("name", EXCHANGES)
def test_the_results_agree(site, name):
    """All the clients run at once, so each exchange also has neighbours on the app's connections."""
    (app, plain, secure), steps = site, EXCHANGES[name]
    with ThreadPoolExecutor(2 * len(CLIENTS)) as pool:
        relayed = [
            pool.submit(client, (secure if client is curl_http2 else plain).url, steps) for client in CLIENTS
        ]
        direct = [pool.submit(client, app.direct, steps) for client in CLIENTS]
    for client, through, directly in zip(CLIENTS, relayed, direct, strict=True):
        assert statuses(through.result()) == [step.status for step in steps], client
        for step, one, other in zip(steps, through.result(), directly.result(), strict=True):
            if name in MAY_FAIL_DIRECTLY and statuses([other]) in ([None], [502]):
                continue
            # The gateway's refusal has a body of its own.
            ignored = {"body": None} if step.path == "/private" else {}
            assert (one and one | ignored) == (other and other | ignored), (client, step)


@pytest.mark.parametrize("name", APPS)
def test_no_request_is_lost_to_the_connections_of_an_app_that_has_restarted(name, tmp_path):
    app = App.planned(name, tmp_path)
    with Gateway(tmp_path, {"upstream": app.upstream, "timeouts": {"upstream_idle": "1h"}}) as gateway:
        for stop in (signal.SIGTERM, signal.SIGINT, signal.SIGTERM):
            with app.running(requests_before_goaway=1000) as process:
                assert statuses(python(gateway.url, [OK] * 3)) == [200] * 3
                process.child.send_signal(stop)
            assert statuses(python(gateway.url, [OK])) == [502]


@each_client
def test_reloads_lose_no_request(client, tmp_path, tls):
    app = App.planned("node h2c", tmp_path)
    config = {"upstream": app.upstream} | ({"tls": tls} if client is curl_http2 else {})
    with app.running(), Gateway(tmp_path, config) as gateway, reloading(gateway):
        assert statuses(client(gateway.url, STEADY)) == [200] * len(STEADY)


def test_many_cancellations_do_not_make_node_close_a_connection_that_others_use(tmp_path):
    app = App.planned("node h2c", tmp_path)
    script = """
        const session = require("node:http2").connect(process.argv[1]);
        const open = (path) => new Promise((resolve) => {
          const stream = session.request({":path": path}).on("response", () => resolve(stream));
        });
        (async () => {
          const bystander = await open("/bytes/20000000");
          for (let count = 0; count < 2000; count++) (await open("/bytes/400000")).destroy();
          let length = 0;
          bystander.on("data", (piece) => { length += piece.length; });
          bystander.on("close", () => { console.log(length); session.destroy(); });
        })();
    """
    with app.running(0), Gateway(tmp_path, {"upstream": app.upstream}) as gateway:
        assert run("node", "-e", script, gateway.url, seconds=300).stdout.strip() == "20000000"
        assert statuses(python(gateway.url, [Step("GET", "/ok")])) == [200]


def test_a_mixed_load_under_goaways_and_reloads_loses_nothing(tmp_path):
    apps = {name.replace(" ", "-"): App.planned(name, tmp_path) for name in ("nginx h2c", "node h2c", "node")}
    routes = [{"host": host, "auth": "none", "upstream": app.upstream} for host, app in apps.items()]
    config = {"upstream": apps["node"].upstream, "routes": ROUTES[:1] + routes, "log": {"access": False}}
    with ExitStack() as stack:
        for app in apps.values():
            stack.enter_context(app.running(requests_before_goaway=100))
        gateway = stack.enter_context(Gateway(tmp_path, config))
        with reloading(gateway):
            load = run("node", HERE / "load.js", gateway.url, str(LOAD_REQUESTS), *apps, seconds=1200)
    failures = [line for line in gateway.log.read_text().splitlines() if "request failed" in line]
    assert json.loads(load.stdout) == {"right": LOAD_REQUESTS}, failures[:5]
