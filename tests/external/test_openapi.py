"""docs/control-api.openapi.yaml is valid OpenAPI, and says what the running gateway does."""

import json
import re
import select
import socket
import tomllib
from contextlib import ExitStack
from urllib.parse import urlencode, urlsplit

import yaml
from harness import CONTROL, ROOT, STORE_SECRET, Gateway, Redis, eventually, fetch, subfolder
from jsonschema import Draft202012Validator
from openapi_spec_validator import OpenAPIV31SpecValidator

DOCUMENT = yaml.safe_load((ROOT / "docs/control-api.openapi.yaml").read_text())
OPERATIONS = {
    operation["operationId"]: {**operation, "method": method.upper(), "path": path}
    for path, methods in DOCUMENT["paths"].items()
    for method, operation in methods.items()
}
SIGNING = {"issuer": "https://shop.example", "audience": "shop"}
KEY_CHANGES = ["promoteKey", "demoteKey", "retireKey"]
# The least that each operation takes.
MINIMAL = {
    "createSession": {"real_token": {"sub": "ann"}},
    "listSessions": {"subject": "ann"},
    "revokeSessions": {"subject": "ann"},
    "issueTokens": {"subject": "ann"},
    "createLink": {"purpose": "reset", "subject": "ann"},
    "redeemLink": {"purpose": "reset", "token": "rtl_unknown"},
    "listKeys": {},
    "addKey": {},
    **{name: {"kid": "unknown"} for name in KEY_CHANGES},
    "hashPassword": {"password": "secret"},
    "verifyPassword": {"password": "secret", "hash": f"$argon2id$v=19$m=8,t=1,p=1${'A' * 22}${'A' * 43}"},
    "backUpStore": {},
}


def resolved(node):
    """What a `$ref` points to, or the node itself if it has none."""
    if "$ref" not in node:
        return node
    _, section, name = node["$ref"].removeprefix("#/").split("/")
    return DOCUMENT["components"][section][name]


def validator(schema):
    return Draft202012Validator({**schema, "components": DOCUMENT["components"]})


def parameters(operation):
    return [resolved(parameter) for parameter in operation.get("parameters", [])]


def request_schema(operation):
    """One schema for all of an operation's fields, whether they travel in the body, the path or the query."""
    if "requestBody" in operation:
        return resolved(operation["requestBody"]["content"]["application/json"]["schema"])
    return {
        "properties": {parameter["name"]: parameter["schema"] for parameter in parameters(operation)},
        "required": [parameter["name"] for parameter in parameters(operation) if parameter.get("required")],
        "additionalProperties": False,
    }


def documented():
    """Every status and request field of every operation, and every error code of every response."""
    for name, operation in OPERATIONS.items():
        yield from ((name, "field", field) for field in request_schema(operation)["properties"])
        for status, response in operation["responses"].items():
            yield name, "status", status
            if problem := resolved(response)["content"].get("application/problem+json"):
                codes = problem["schema"]["properties"]["code"]["enum"]
                yield from ((response["$ref"], "code", code) for code in codes)


class Api(Gateway):
    """A gateway that is called as the document says. What each call covers is added to `seen`."""

    def __init__(self, folder, seen, **config):
        super().__init__(folder, {"upstream": "unix://unused", "control": CONTROL, "workers": 1, **config})
        self.seen = seen

    def exchange(self, name, fields, token=CONTROL["token"]):
        """Makes a call, and checks the answer against the document. Gives its status and body."""
        operation, rest = OPERATIONS[name], dict(fields)
        url = self.control + re.sub(r"\{(\w+)\}", lambda found: rest.pop(found[1]), operation["path"])
        headers, data = {"Authorization": f"Bearer {token}"}, None
        if rest and operation["method"] == "GET":
            url += f"?{urlencode(rest)}"
        elif rest:
            headers["Content-Type"], data = "application/json", json.dumps(rest).encode()
        status, headers, body = fetch(url, headers, data, operation["method"])

        assert str(status) in operation["responses"], f"{name} does not document {status}: {body}"
        response = operation["responses"][str(status)]
        for header, described in resolved(response).get("headers", {}).items():
            value = headers.get(header, "")
            validator(resolved(described)["schema"]).validate(int(value) if value.isdigit() else value)
        if schema := resolved(response)["content"][headers["Content-Type"]].get("schema"):
            body = json.loads(body)
            validator(schema).validate(body)

        self.seen.add((name, "status", str(status)))
        if status == 200:
            self.seen.update((name, "field", field) for field in fields)
        else:
            assert body["status"] == status
            self.seen.add((response["$ref"], "code", body["code"]))
        return status, body

    def succeeds(self, name, /, **fields):
        validator(request_schema(OPERATIONS[name])).validate(fields)
        status, body = self.exchange(name, fields)
        assert status == 200, body
        return body

    def fails(self, name, code, /, **changes):
        """A request that fits the schema gets this error."""
        fields = MINIMAL[name] | changes
        validator(request_schema(OPERATIONS[name])).validate(fields)
        status, body = self.exchange(name, fields)
        assert status != 200 and body["code"] == code, (name, body)

    def refuses(self, name, fields):
        """Both the schema and the gateway refuse these fields. Gives the field that the gateway blames."""
        assert not validator(request_schema(OPERATIONS[name])).is_valid(fields), (name, fields)
        status, body = self.exchange(name, fields)
        assert status == 400, (name, fields, body)
        return body["field"]


def sessions(start):
    key_rule = {"prefix": "shop", "header": {"name": "X-Key", "set_by": "X-Set-Key"}, "cookie": False}
    routes = [{"path": "/", "accept": ["user", "keys"]}]
    with start(sessions={"user": {}, "keys": key_rule}, routes=routes, signing=SIGNING) as api:
        real_token = {"sub": "ann", "client_id": "phone"}
        made = [api.succeeds("createSession", real_token=real_token, rule="user", ttl=60) for _ in range(26)]
        assert made[0]["reference"] in made[0]["set_cookie"]
        first = api.succeeds("listSessions", subject="ann", since="0", before="2999-01-01T00:00:00Z")
        last = api.succeeds("listSessions", subject="ann", cursor=first["next"])
        assert (len(first["sessions"]), len(last["sessions"]), last["next"]) == (25, 1, None)

        key = api.succeeds(
            "createSession", real_token="text", rule="keys", subject="bob", name="ci", ttl="1d"
        )
        assert "set_cookie" not in key
        assert api.succeeds("listSessions", rule="keys")["sessions"][0]["last_used_at"] is None
        fetch(api.url, {"X-Key": key["reference"]})
        assert api.succeeds("listSessions", rule="keys")["sessions"][0]["last_used_at"]

        api.succeeds("issueTokens", subject="cy", client_id="tv")
        [family] = api.succeeds("listSessions", client_id="tv")["sessions"]
        assert (family["kind"], family["rule"]) == ("refresh", None)

        assert api.succeeds("revokeSessions", id=made[0]["id"]) == {"revoked": 1}
        assert api.succeeds("revokeSessions", client_id="phone") == {"revoked": 25}
        assert api.succeeds("revokeSessions", subject="ann") == {"revoked": 0}
        api.fails("createSession", "invalid_request")
        api.fails("listSessions", "invalid_request", client_id="phone")


def tokens_and_keys(start):
    with start(signing=SIGNING) as api:
        assert "scope" not in api.succeeds("issueTokens", subject="ann")
        for scope in ("read write", ["read", "write"]):
            pair = api.succeeds("issueTokens", subject="ann", scope=scope, claims={"org": 7}, ttl="5m")
            assert pair["scope"] == "read write"
        api.fails("issueTokens", "invalid_request", ttl="31d")

        [old] = [key["kid"] for key in api.succeeds("listKeys")["keys"]]
        new = api.succeeds("addKey")["kid"]
        api.fails("retireKey", "conflict", kid=old)
        api.succeeds("promoteKey", kid=new)
        assert [key["kid"] for key in api.succeeds("retireKey", kid=old)["keys"]] == [new]
        assert [key["state"] for key in api.succeeds("demoteKey", kid=new)["keys"]] == ["passive"]
        api.fails("issueTokens", "keys_unavailable")
        for name in KEY_CHANGES:
            api.fails(name, "not_found")

    with start(signing={**SIGNING, "keys": [{"secret": STORE_SECRET}]}) as api:
        assert api.succeeds("listKeys")["keys"][0]["created_at"] is None
        for name in ["addKey", *KEY_CHANGES]:
            api.fails(name, "conflict")

    with start() as api:
        for name in ["issueTokens", "listKeys", "addKey", *KEY_CHANGES]:
            api.fails(name, "signing_off")


def links_and_passwords(start):
    with start() as api:
        token = api.succeeds("createLink", purpose="export", subject="ann", data=[1], ttl=60)["token"]
        api.fails("redeemLink", "not_found", token=token)
        assert api.succeeds("redeemLink", purpose="export", token=token) == {"subject": "ann", "data": [1]}
        api.fails("redeemLink", "not_found", purpose="export", token=token)
        api.fails("createLink", "invalid_request", purpose="export")

        hashed = api.succeeds("hashPassword", password="secret")["hash"]
        assert api.succeeds("verifyPassword", password="secret", hash=hashed) == {"valid": True}
        assert api.succeeds("verifyPassword", password="", hash=hashed) == {"valid": False}
        api.fails("verifyPassword", "invalid_request", hash="not a hash")


def wrong_requests(start):
    with start(signing=SIGNING) as api:
        for name, operation in OPERATIONS.items():
            fields = MINIMAL[name]
            assert api.exchange(name, fields, token="not-the-control-token")[0] == 401
            if "400" in operation["responses"]:
                assert api.refuses(name, fields | {"misspelt": "x"}) == "misspelt"
            if "requestBody" in operation:
                assert api.exchange(name, fields | {"padding": "x" * 65_536})[0] == 413
                for missing in fields:
                    rest = {field: value for field, value in fields.items() if field != missing}
                    assert api.refuses(name, rest) == missing
                if example := operation["requestBody"]["content"]["application/json"].get("example"):
                    api.succeeds(name, **example)

        for name, field, value in [
            ("createSession", "real_token", 7),
            ("createSession", "subject", ""),
            ("createSession", "name", "x" * 201),
            ("createSession", "ttl", 0),
            ("createSession", "ttl", 3_153_600_001),
            ("issueTokens", "claims", {"sub": "bob"}),
            ("issueTokens", "scope", ["two words"]),
            ("createLink", "purpose", "x" * 129),
            ("createLink", "purpose", "a\tb"),
            ("hashPassword", "password", "x" * 4097),
        ]:
            assert api.refuses(name, MINIMAL[name] | {field: value}) == field
        api.refuses("revokeSessions", {"subject": "ann", "client_id": "phone"})
        api.refuses("revokeSessions", {"id": "short"})

        authorized = {"Authorization": f"Bearer {CONTROL['token']}"}
        assert fetch(f"{api.control}/v1/unknown", authorized)[0] == 404
        for path, methods in DOCUMENT["paths"].items():
            status, headers, body = fetch(api.control + path.format(kid="k"), authorized, method="DELETE")
            assert (status, set(headers["Allow"].lower().split(", "))) == (405, set(methods))
            validator({"$ref": "#/components/schemas/Problem"}).validate(json.loads(body))


def backups(start, folder):
    store = {"url": f"sqlite://{folder}/sessions.db", "secrets": [STORE_SECRET], "timeout": "10s"}
    with start(store=store) as api:
        assert api.succeeds("backUpStore").startswith(b"SQLite format 3\0")
        # The temporary copy goes beside the database, in a folder that is now gone.
        folder.rename(folder.with_name("moved"))
        api.fails("backUpStore", "store_unavailable")
    with start() as api:
        api.fails("backUpStore", "backup_unsupported")


def full_store(start):
    with start(signing=SIGNING, store={"max_memory": "4KiB"}) as api:
        large = {"sub": "ann", "padding": "x" * 8000}
        api.fails("createSession", "store_full", real_token=large)
        api.fails("createLink", "store_full", data=large)
        api.fails("issueTokens", "store_full", claims={"nested": large})
        eventually(lambda: api.exchange("addKey", {})[0] == 503, "the keys to fill the store")
        api.fails("addKey", "store_full")


def store_outage(start, folder):
    with Redis(folder) as redis, start(signing=SIGNING, store={**redis.store, "timeout": "2s"}) as api:
        # A replica without the right secret cannot decrypt the keys, and so never becomes ready.
        stranger = start(signing=SIGNING, store={**redis.store, "secrets": ["A" * 43]})
        with ExitStack() as stack:
            stack.push(stranger)
            stranger.control = "http://" + json.loads(stranger.line_with('"listening"'))["control"]
            stranger.fails("listKeys", "keys_unavailable")

        redis.__exit__()
        for name in OPERATIONS.keys() - {"hashPassword", "verifyPassword", "backUpStore"}:
            api.fails(name, "store_unavailable")


def full_password_queue(start):
    """Two slow hashes hold the only thread, while quick ones fill the queue of 128 behind them."""
    quick = MINIMAL["verifyPassword"]
    slow = quick | {"hash": quick["hash"].replace("m=8,t=1", "m=131072,t=8")}

    def is_busy(api, stack):
        address, waiting = urlsplit(api.control), []
        for fields in [slow] * 2 + [quick] * 140:
            body = json.dumps(fields)
            head = f"Host: x\r\nAuthorization: Bearer {CONTROL['token']}\r\nContent-Length: {len(body)}"
            waiting.append(stack.enter_context(socket.create_connection((address.hostname, address.port))))
            waiting[-1].sendall(f"POST /v1/passwords/verify HTTP/1.1\r\n{head}\r\n\r\n{body}".encode())
        # The last request finds the queue full, and so is answered first.
        select.select(waiting[-1:], [], [], 30)
        return all(api.exchange(name, MINIMAL[name])[0] == 503 for name in ("hashPassword", "verifyPassword"))

    with start(timeouts={"drain": "0s"}) as api, ExitStack() as stack:
        assert any(is_busy(api, stack) for _ in range(3))


def test_the_document_is_valid_openapi():
    OpenAPIV31SpecValidator(DOCUMENT).validate()
    package = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]
    assert DOCUMENT["info"]["version"] == package["version"]


def test_every_object_is_closed_to_unknown_fields():
    objects = {name: each for name, each in DOCUMENT["components"]["schemas"].items() if "properties" in each}
    assert [name for name, schema in objects.items() if schema.get("additionalProperties") is not False] == []


def test_the_document_and_the_guide_have_every_call():
    source = (ROOT / "src/endpoints/control/mod.rs").read_text().split("fn allowed(")[1].split("\n}")[0]
    fixed_paths = {f"/v1/{path}" for path in re.findall(r'"([a-z][a-z/]*)"', source)}
    assert fixed_paths == {path for path in DOCUMENT["paths"] if "{" not in path}

    guide = (ROOT / "docs/control-api.md").read_text()
    calls = {f"{each['method']} {each['path'].format(kid='KID')}" for each in OPERATIONS.values()}
    assert set(re.findall(r"^\| `((?:GET|POST) /v1/\S+)`", guide, re.MULTILINE)) == calls


def test_the_gateway_gives_every_documented_answer(tmp_path_factory):
    """The scenarios share one test, because only together do they cover the document."""
    seen, folder = set(), tmp_path_factory.mktemp("stores")

    def start(**config):
        return Api(tmp_path_factory.mktemp("gateway"), seen, **config)

    sessions(start)
    tokens_and_keys(start)
    links_and_passwords(start)
    wrong_requests(start)
    backups(start, subfolder(folder, "sqlite"))
    full_store(start)
    store_outage(start, subfolder(folder, "redis"))
    full_password_queue(start)
    assert set(documented()) - seen == set()
