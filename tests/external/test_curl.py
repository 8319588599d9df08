"""curl, in each protocol that it speaks."""

import json
import re
from types import SimpleNamespace

import pytest
from harness import Gateway, run

ROUTES = [{"path": "/private"}, {"path": "/", "auth": "optional"}]
UPLOAD = "0123456789abcdef" * 2**17


@pytest.fixture
def plain(tmp_path, app):
    with Gateway(tmp_path, {"upstream": app.url, "routes": ROUTES}) as gateway:
        yield gateway


@pytest.fixture
def secure(tmp_path, app, tls):
    with Gateway(tmp_path, {"upstream": app.url, "routes": ROUTES, "tls": tls}) as gateway:
        yield gateway


def curl(url, *options):
    """The body as JSON, the `--write-out` variables, and the `--verbose` trace."""
    ended = run("curl", "--disable", "-sSv", "--write-out", "\n%{json}", *options, url)
    body, variables = ended.stdout.rsplit("\n", 1)
    return SimpleNamespace(body=json.loads(body), facts=json.loads(variables), trace=ended.stderr)


def use_session(gateway, *options):
    """Logs in, uses the reference and logs out. Gives the use."""
    login = curl(gateway.url, *options, "-H", "Reply-Reftoken-Set: the real token")
    assert not re.search(r"^< .*the real token", login.trace, re.MULTILINE)
    [reference] = re.findall(r"^< reftoken-ref-token: (\S+)", login.trace, re.MULTILINE | re.IGNORECASE)
    private = [f"{gateway.url}/private", *options, "-H", f"Reftoken-Ref-Token: {reference}"]
    use = curl(*private)
    assert use.body["headers"]["reftoken-real-token"] == "the real token"
    assert use.body["headers"]["host"] == gateway.address
    assert reference not in json.dumps(use.body)
    curl(*private, "-H", "Reply-Reftoken-Logout: 1")
    assert curl(*private).body["code"] == "session_unknown"
    return use


def upload(url, folder):
    file = folder / "upload"
    file.write_text(UPLOAD)
    # By default curl waits one second for the 100, and then sends anyway.
    waiting = ["-H", "Expect: 100-continue", "--expect100-timeout", "600"]
    return curl(url, *waiting, "--data-binary", f"@{file}")


@pytest.mark.parametrize("tls_version", ["1.2", "1.3"])
@pytest.mark.parametrize("http_version", ["1.1", "2"])
def test_a_session_over_tls(secure, tls, http_version, tls_version):
    versions = [f"--http{http_version}", f"--tlsv{tls_version}", "--tls-max", tls_version]
    use = use_session(secure, "--cacert", tls["cert"], *versions)
    assert use.facts["http_version"] == http_version
    assert f"SSL connection using TLSv{tls_version}" in use.trace
    assert use.body["headers"]["x-forwarded-proto"] == "https"


@pytest.mark.parametrize(("option", "version"), [("--http1.1", "1.1"), ("--http2-prior-knowledge", "2")])
def test_a_session_without_tls(plain, option, version):
    assert use_session(plain, option).facts["http_version"] == version


def test_an_offer_of_h2c_is_dropped_and_the_request_served(plain):
    use = use_session(plain, "--http2")
    assert "> Upgrade: h2c" in use.trace
    assert use.facts["http_version"] == "1.1"
    assert not {"upgrade", "http2-settings"} & use.body["headers"].keys()


def test_a_cookie_jar_keeps_the_session(secure, tls, tmp_path):
    jar = ["--cacert", tls["cert"], "--cookie", tmp_path / "jar", "--cookie-jar", tmp_path / "jar"]
    curl(secure.url, *jar, "-H", "Reply-Reftoken-Set-Cookie: the real token")
    assert curl(f"{secure.url}/private", *jar).body["headers"]["reftoken-real-token"] == "the real token"
    curl(secure.url, *jar, "-d", "", "-H", "Reply-Reftoken-Logout: 1")
    assert curl(f"{secure.url}/private", *jar).body["code"] == "token_missing"


def test_an_upload_is_told_to_continue_and_arrives_whole(plain, tmp_path):
    answer = upload(plain.url, tmp_path)
    assert answer.trace.count("< HTTP/1.1 100 Continue") == 1
    arrived_whole = answer.body["body"] == UPLOAD
    assert arrived_whole


def test_an_upload_is_refused_before_it_is_sent(plain, tmp_path, app):
    answer = upload(f"{plain.url}/private", tmp_path)
    assert (answer.body["code"], answer.facts["size_upload"]) == ("token_missing", 0)
    assert "100 Continue" not in answer.trace
    assert app.received == []
