"""Password hashes cross between the gateway and argon2-cffi, which wraps the reference code."""

import argon2
import pytest
from harness import CONTROL, Gateway

PASSWORD = "correct hörse 電池"


@pytest.fixture
def gateway(tmp_path, app):
    with Gateway(tmp_path, {"upstream": app.url, "control": CONTROL}) as running:
        yield running


def their_hash(kind, version):
    costs = {"time_cost": 2, "memory_cost": 1024, "parallelism": 2, "hash_len": 24}
    return argon2.low_level.hash_secret(
        PASSWORD.encode(), b"8 salted", **costs, type=kind, version=version
    ).decode()


def assert_verifies(gateway, hashed):
    assert gateway.call("/v1/passwords/verify", password=PASSWORD, hash=hashed) == {"valid": True}
    assert gateway.call("/v1/passwords/verify", password=PASSWORD + " ", hash=hashed) == {"valid": False}


@pytest.mark.parametrize("version", [16, 19])
@pytest.mark.parametrize("kind", list(argon2.Type), ids=lambda kind: kind.name)
def test_its_hash_verifies_here(gateway, kind, version):
    assert_verifies(gateway, their_hash(kind, version))


def test_its_hash_from_before_versions_were_named_verifies_here(gateway):
    scheme, rest = their_hash(argon2.Type.I, 16).split("$v=16")
    assert_verifies(gateway, scheme + rest)


def test_its_hash_with_its_default_costs_verifies_here(gateway):
    assert_verifies(gateway, argon2.PasswordHasher().hash(PASSWORD))


def test_our_hash_verifies_there(gateway):
    hashed = gateway.call("/v1/passwords/hash", password=PASSWORD)["hash"]
    assert argon2.PasswordHasher().verify(hashed, PASSWORD)
    used = argon2.extract_parameters(hashed)
    assert (used.type, used.memory_cost, used.time_cost, used.parallelism) == (argon2.Type.ID, 19456, 2, 1)
