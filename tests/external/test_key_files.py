"""Key files as `openssl` writes them."""

import base64
import json
import ssl

import pytest
from harness import BINARY, Gateway, fetch, run
from openssl_keys import KIND_FOR, certificate, convert, private_key
from pyjwt_peer import assert_accepted, sign, signing, verify, verifying

ALGORITHMS = ["RS256", "ES256", "ES384", "ES512", "EdDSA"]


def rewritten(file, change):
    file.write_bytes(change(file.read_bytes()))
    return file


def with_crlf(file):
    return rewritten(file, lambda text: text.replace(b"\n", b"\r\n"))


def traditional(key, *options):
    """PKCS#1 for RSA, and SEC1 for a curve."""
    return convert(key, "pkey", "-traditional", *options)


def with_parameters(key):
    """As `openssl ecparam -genkey` writes a key."""
    parameters = run("openssl", "ec", "-in", key, "-param_out").stdout.encode()
    return rewritten(traditional(key), lambda text: parameters + text)


def public(key, *options):
    return convert(key, "pkey", "-pubout", *options)


PRIVATE_FORMS = {
    "PKCS#8": (lambda key: key, ALGORITHMS),
    "PKCS#8 with CRLF": (with_crlf, ["RS256", "EdDSA"]),
    "PKCS#8 with a text dump": (lambda key: convert(key, "pkey", "-text"), ["ES256"]),
    "PKCS#1": (traditional, ["RS256"]),
    "SEC1": (traditional, ["ES256", "ES384", "ES512"]),
    "PKCS#1 or SEC1 with CRLF": (lambda key: with_crlf(traditional(key)), ["RS256", "ES256"]),
    "SEC1 after its parameters": (with_parameters, ["ES256"]),
}
PUBLIC_FORMS = {
    "PEM": (public, ALGORITHMS),
    "PEM with CRLF": (lambda key: with_crlf(public(key)), ["RS256"]),
    "PKCS#1": (lambda key: convert(key, "rsa", "-RSAPublicKey_out"), ["RS256"]),
    "certificate": (certificate, ALGORITHMS),
    "base64 DER": (lambda key: rewritten(public(key, "-outform", "DER"), base64.b64encode), ALGORITHMS),
    "base64 DER in lines": (
        lambda key: rewritten(public(key, "-outform", "DER"), base64.encodebytes),
        ["RS256"],
    ),
}


def each_of(forms):
    cases = [
        pytest.param(form, algorithm, id=f"{name}, {algorithm}")
        for name, (form, algorithms) in forms.items()
        for algorithm in algorithms
    ]
    return pytest.mark.parametrize(("form", "algorithm"), cases)


@each_of(PRIVATE_FORMS)
def test_a_private_key_serves_tls_and_signs(tmp_path, app, form, algorithm):
    key = private_key(tmp_path, KIND_FOR[algorithm])
    cert, file = str(certificate(key)), str(form(key))
    config = signing(app, keys=[{"file": file}]) | {"tls": {"cert": cert, "key": file}}
    with Gateway(tmp_path, config) as gateway:
        token = gateway.call("/v1/tokens", subject="alice")["access_token"]
        trust = ssl.create_default_context(cafile=cert)
        assert fetch(gateway.url, {"Authorization": f"Bearer {token}"}, context=trust)[0] == 200
    assert verify(token, public(key).read_text(), algorithm)["sub"] == "alice"


@each_of(PUBLIC_FORMS)
def test_a_public_key_verifies(tmp_path, app, form, algorithm):
    key = private_key(tmp_path, KIND_FOR[algorithm])
    with Gateway(tmp_path, verifying(app, key_file=str(form(key)))) as gateway:
        assert_accepted(gateway, sign(key.read_text(), algorithm))


ENCRYPT = ["-aes256", "-passout", "pass:a passphrase"]
TLS, SIGNING, ISSUER = "tls.key", "signing.keys[0].file", "issuers.idp.key_file"
WRONG_FILES = {
    "encrypted PKCS#8": (
        "P-256",
        lambda key: convert(key, "pkey", *ENCRYPT),
        [TLS, SIGNING],
        "decrypt it with",
    ),
    "encrypted PKCS#1": ("RSA", lambda key: traditional(key, *ENCRYPT), [TLS, SIGNING], "decrypt it with"),
    "a public key": ("P-256", public, [TLS, SIGNING], "give one as PEM"),
    "a certificate": ("P-256", certificate, [TLS, SIGNING], "give one as PEM"),
    "binary DER": ("P-256", lambda key: convert(key, "pkey", "-outform", "DER"), [TLS, SIGNING], "PEM"),
    "another certificate's key": ("P-256", lambda key: key, [TLS], "give a matching pair"),
    "a key that cannot sign": ("X25519", lambda key: key, [TLS, SIGNING], "give an RSA"),
    "an unknown curve": ("secp256k1", lambda key: key, [TLS, SIGNING], "give an RSA"),
    "a short key": ("RSA-1024", lambda key: key, [TLS, SIGNING], "2048"),
    "a private key": ("P-256", lambda key: key, [ISSUER], "openssl pkey -pubout"),
    "a public key in binary DER": ("P-256", lambda key: public(key, "-outform", "DER"), [ISSUER], "PEM"),
    "a public key that cannot verify": ("X25519", public, [ISSUER], "give an RSA"),
    "a public key on an unknown curve": ("secp256k1", public, [ISSUER], "give an RSA"),
    "a short public key": ("RSA-1024", public, [ISSUER], "2048"),
}


@pytest.mark.parametrize(
    ("kind", "form", "setting", "fix"),
    [
        pytest.param(kind, form, setting, fix, id=f"{name} as {setting}")
        for name, (kind, form, settings, fix) in WRONG_FILES.items()
        for setting in settings
    ],
)
def test_a_wrong_key_is_named_with_the_fix(tmp_path, app, tls, kind, form, setting, fix):
    name = form(private_key(tmp_path, kind)).name
    configs = {
        TLS: {"upstream": app.url, "tls": tls | {"key": name}},
        SIGNING: signing(app, keys=[{"file": name}]),
        ISSUER: verifying(app, key_file=name),
    }
    (tmp_path / "reftoken.yaml").write_text(json.dumps(configs[setting]))
    message = run(BINARY, "check", "--config", "reftoken.yaml", status=2, cwd=tmp_path).stderr
    assert setting in message
    assert name in message
    assert fix in message
