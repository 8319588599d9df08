"""SQLite on a disk that fills up. The gateway gets a small tmpfs in a mount namespace of its own."""

from harness import BINARY, CONTROL, STORE_SECRET, Gateway, eventually, subfolder


def test_a_full_disk_still_logs_out_and_then_heals(tmp_path, app):
    disk = subfolder(tmp_path, "disk")
    mount = 'mount -t tmpfs -o size=6m none "$0" && exec "$@"'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, disk, BINARY]
    store = {"url": f"sqlite://{disk}/store.db", "secrets": [STORE_SECRET], "timeout": "10s"}
    with Gateway(tmp_path, {"upstream": app.url, "control": CONTROL, "store": store}, command) as gateway:
        session = gateway.log_in('{"sub":"ann"}')
        for size in (30_000, 10):
            while gateway.log_in("x" * size, **{"Reply-Reftoken-Subject": "hoarder"}):
                pass

        assert (gateway.log_out(session), gateway.real_token(session)) == (200, None)
        assert gateway.call("/v1/revocations", subject="hoarder")["revoked"] > 50
        assert gateway.real_token(eventually(lambda: gateway.log_in("x" * 30_000), "room")) == "x" * 30_000
