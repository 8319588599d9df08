"""Two replicas on Valkey."""

from harness import CONTROL, TOOLS, Gateway, Redis, eventually, subfolder


def test_logins_refreshes_and_their_ends_reach_the_other_replica(tmp_path, app):
    with Redis(tmp_path, TOOLS / "valkey-server") as valkey:
        config = {
            "upstream": app.url,
            "control": CONTROL,
            "signing": {"issuer": "https://shop.example", "audience": "shop"},
            "routes": [{"auth": "optional"}],
            # So long that only the announcement can end a cached session.
            "store": valkey.store | {"cache_ttl": "1h"},
        }
        with Gateway(subfolder(tmp_path, "a"), config) as a, Gateway(subfolder(tmp_path, "b"), config) as b:
            first, second = a.log_in('{"sub":"ann"}'), a.log_in('{"sub":"ann"}')
            pair = b.refresh(a.call("/v1/tokens", subject="ann"))
            assert b.real_token(first) == b.real_token(second) == '{"sub":"ann"}'

            assert a.log_out(first) == 200
            eventually(lambda: b.real_token(first) is None, "the logout to arrive")
            assert b.call("/v1/revocations", subject="ann") == {"revoked": 2}
            eventually(lambda: a.real_token(second) is None, "the revocation to arrive")
            assert a.refresh(pair)["error"] == "invalid_grant"
            assert '"level":"error"' not in (a.log.read_text() + b.log.read_text()).lower()
