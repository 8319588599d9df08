"""Keys and certificates, made by `openssl` as users make them."""

from harness import run

KINDS = {
    "RSA": ["RSA", "-pkeyopt", "rsa_keygen_bits:2048"],
    "RSA-1024": ["RSA", "-pkeyopt", "rsa_keygen_bits:1024"],
    **{
        curve: ["EC", "-pkeyopt", f"ec_paramgen_curve:{curve}"]
        for curve in ["P-256", "P-384", "P-521", "secp256k1"]
    },
    "Ed25519": ["ED25519"],
    "X25519": ["X25519"],
}
# Each asymmetric algorithm, and the kind of key that it takes.
KIND_FOR = {
    **dict.fromkeys(["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"], "RSA"),
    "ES256": "P-256",
    "ES384": "P-384",
    "ES512": "P-521",
    "EdDSA": "Ed25519",
}


def private_key(folder, kind):
    """A new key, as PKCS#8."""
    file = folder / f"{kind}.pem"
    run("openssl", "genpkey", "-algorithm", *KINDS[kind], "-out", file)
    return file


def convert(key, command, *options):
    """What `openssl COMMAND OPTIONS` makes of `key`, in a file beside it."""
    file = key.with_stem(f"{key.stem}-converted")
    run("openssl", command, "-in", key, *options, "-out", file)
    return file


def certificate(key):
    """Self-signed, for 127.0.0.1."""
    file = key.with_suffix(".crt")
    names = ["-subj", "/CN=reftoken test", "-addext", "subjectAltName=IP:127.0.0.1"]
    run("openssl", "req", "-x509", "-key", key, "-days", "2", *names, "-out", file)
    return file
