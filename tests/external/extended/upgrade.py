"""A released binary and this one on one store, as during a rollout and after a rollback."""

import os
from contextlib import ExitStack

import jwt
import pytest
from harness import BINARY, CONTROL, STORE_SECRET, Gateway, Redis, eventually, subfolder


@pytest.fixture(params=["redis", "sqlite"])
def store(request, tmp_path):
    if request.param == "sqlite":
        yield {"url": f"sqlite://{tmp_path}/store.db", "secrets": [STORE_SECRET], "timeout": "10s"}
    else:
        with Redis(tmp_path) as redis:
            yield redis.store


@pytest.fixture(params=[1, -1], ids=["released first", "new first"])
def replicas(request, tmp_path, app, store):
    config = {
        "upstream": app.url,
        "control": CONTROL,
        "signing": {"issuer": "https://shop.example", "audience": "shop"},
        "sessions": {"user": {"idle_timeout": "1h"}},
        "routes": [{"auth": "optional"}],
        "store": store | {"cache_ttl": "0s"},
    }
    binaries = [("released", os.environ["REFTOKEN_RELEASED_BIN"]), ("new", BINARY)][:: request.param]
    with ExitStack() as stack:
        yield [stack.enter_context(Gateway(subfolder(tmp_path, name), config, [at])) for name, at in binaries]


def accepts(gateway, pair):
    return "authorization" in gateway.present(pair["access_token"])[1]["headers"]


def test_a_session_of_one_is_used_and_ended_by_the_other(replicas):
    one, other = replicas
    first, second = one.log_in('{"sub":"ann"}'), one.log_in('{"sub":"ann"}')
    assert other.real_token(first) == '{"sub":"ann"}'
    assert (other.log_out(first), one.real_token(first)) == (200, None)
    assert (other.call("/v1/revocations", subject="ann"), one.real_token(second)) == ({"revoked": 1}, None)


def test_a_family_is_refreshed_by_turns(replicas):
    one, other = replicas
    pair = one.call("/v1/tokens", subject="ann", claims={"org": 7})
    for refresher, verifier in [(other, one), (one, other)] * 2:
        used, pair = pair, refresher.refresh(pair)
        assert accepts(verifier, pair)
        assert verifier.refresh(used)["refresh_token"] == pair["refresh_token"]
    assert jwt.decode(pair["access_token"], options={"verify_signature": False})["org"] == 7
    assert other.call("/v1/revocations", subject="ann") == {"revoked": 1}
    assert not accepts(one, pair)


def test_a_link_of_one_is_redeemed_by_the_other(replicas):
    one, other = replicas
    token = one.call("/v1/links", purpose="reset", subject="ann")["token"]
    assert other.call("/v1/links/redeem", purpose="reset", token=token)["subject"] == "ann"


def test_keys_are_rotated_by_turns(replicas):
    for rotator, other in [replicas, replicas[::-1], replicas]:
        before = other.call("/v1/tokens", subject="ann")
        old, new = jwt.get_unverified_header(before["access_token"])["kid"], rotator.call("/v1/keys")["kid"]
        rotator.call(f"/v1/keys/{new}/promote")
        rotator.call(f"/v1/keys/{old}/retire")
        eventually(lambda other=other, before=before: not accepts(other, before), "the old key to go")
        after = other.refresh(before)
        assert jwt.get_unverified_header(after["access_token"])["kid"] == new
        assert accepts(rotator, after)
