"""The certificate that every proxy shows, and the identity provider whose tokens they check."""

import base64
import json
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .system import LOOPBACK, output

ISSUER = "https://idp.example"
AUDIENCE = "orders"
TOKENS = 1000
KID = "race"


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def claims_of(token: str) -> dict[str, object]:
    claims: dict[str, object] = json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))
    return claims


class Certificate:
    """Self-signed, with an ECDSA P-256 key."""

    def __init__(self, folder: Path) -> None:
        self.file = folder / "tls.crt"
        self.key = folder / "tls.key"
        self.with_key = folder / "tls.pem"
        output(
            *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"),
            *("-subj", "/CN=race", "-addext", f"subjectAltName=IP:{LOOPBACK}"),
            *("-keyout", self.key, "-out", self.file),
        )
        self.with_key.write_text(self.file.read_text() + self.key.read_text())


class Provider:
    """An RSA-2048 key, the good tokens that it signed, and one bad token for each check."""

    def __init__(self, folder: Path) -> None:
        self.private_key = folder / "idp.key"
        self.public_key = folder / "idp.pem"
        self.jwks = folder / "idp.json"
        output("openssl", "genrsa", "-out", self.private_key, "2048")
        output("openssl", "rsa", "-in", self.private_key, "-pubout", "-out", self.public_key)
        modulus = output("openssl", "rsa", "-in", self.private_key, "-noout", "-modulus").decode()
        n = encode(bytes.fromhex(modulus.removeprefix("Modulus=")))
        key = {"kty": "RSA", "alg": "RS256", "use": "sig", "kid": KID, "n": n, "e": "AQAB"}
        self.jwks.write_text(json.dumps({"keys": [key]}))

        with ThreadPoolExecutor(4) as pool:
            self.tokens = list(pool.map(self.sign, range(TOKENS)))
        own, other = (token.rpartition(".")[2] for token in self.tokens[:2])
        self.bad_tokens = {
            "another token's signature": self.tokens[0].replace(own, other),
            "an expired token": self.sign(0, exp=int(time.time()) - 3600),
            "a wrong issuer": self.sign(0, iss="https://other.example"),
            "a wrong audience": self.sign(0, aud="billing"),
        }

    def sign(self, user: int, **changes: object) -> str:
        now = int(time.time())
        header = {"alg": "RS256", "typ": "JWT", "kid": KID}
        claims = {
            "iss": ISSUER,
            "aud": AUDIENCE,
            "sub": f"user-{user:04}",
            "iat": now,
            "exp": now + 86400,
            "jti": str(uuid.uuid4()),
            "scope": "openid orders:read orders:write",
            "email": f"user-{user:04}@shop.example",
            "roles": ["customer", "newsletter"],
            "tenant": "north",
            **changes,
        }
        text = ".".join(encode(json.dumps(part, separators=(",", ":")).encode()) for part in (header, claims))
        signature = output("openssl", "dgst", "-sha256", "-sign", self.private_key, given=text.encode())
        return f"{text}.{encode(signature)}"
