//! An identity provider: keys that sign without the gateway's code, and a server for their key set.

use std::convert::Infallible;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self as aws, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use http::{HeaderMap, Response};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;

use super::{Value, json, now};

pub const ISSUER: &str = "https://idp.example";

static RSA: LazyLock<RsaKeyPair> =
    LazyLock::new(|| RsaKeyPair::generate(aws_lc_rs::rsa::KeySize::Rsa2048).unwrap());

pub struct Key {
    pub algorithm: &'static str,
    pub jwk: Value,
    #[expect(clippy::type_complexity)]
    signer: Box<dyn Fn(&[u8]) -> Vec<u8> + Send + Sync>,
}

impl Key {
    pub fn new(algorithm: &'static str, kid: &str) -> Self {
        let rsa = |padding: &'static dyn aws::RsaEncoding| {
            let parts = aws::RsaPublicKeyComponents::<Vec<u8>>::from(RSA.public_key());
            Self::with(
                json!({ "kty": "RSA", "n": base64url(&parts.n), "e": base64url(&parts.e) }),
                move |message| {
                    let mut signature = vec![0; 256];
                    RSA.sign(padding, &SystemRandom::new(), message, &mut signature).unwrap();
                    signature
                },
            )
        };
        let ec = |curve, name: &str| {
            let key = EcdsaKeyPair::generate(curve).unwrap();
            let point = &key.public_key().as_ref()[1..];
            let (x, y) = point.split_at(point.len() / 2);
            let jwk = json!({ "kty": "EC", "crv": name, "x": base64url(x), "y": base64url(y) });
            Self::with(jwk, move |message| key.sign(&SystemRandom::new(), message).unwrap().as_ref().to_vec())
        };
        let mut key = match algorithm {
            "RS256" => rsa(&aws::RSA_PKCS1_SHA256),
            "RS384" => rsa(&aws::RSA_PKCS1_SHA384),
            "RS512" => rsa(&aws::RSA_PKCS1_SHA512),
            "PS256" => rsa(&aws::RSA_PSS_SHA256),
            "PS384" => rsa(&aws::RSA_PSS_SHA384),
            "PS512" => rsa(&aws::RSA_PSS_SHA512),
            "ES256" => ec(&aws::ECDSA_P256_SHA256_FIXED_SIGNING, "P-256"),
            "ES384" => ec(&aws::ECDSA_P384_SHA384_FIXED_SIGNING, "P-384"),
            "ES512" => ec(&aws::ECDSA_P521_SHA512_FIXED_SIGNING, "P-521"),
            _ => {
                let key = Ed25519KeyPair::generate().unwrap();
                Self::with(
                    json!({ "kty": "OKP", "crv": "Ed25519", "x": base64url(key.public_key()) }),
                    move |message| key.sign(message).as_ref().to_vec(),
                )
            }
        };
        key.jwk["kid"] = kid.into();
        Self { algorithm, ..key }
    }

    pub fn hmac(algorithm: &'static str, secret: &[u8]) -> Self {
        use aws_lc_rs::hmac;
        let hash = [("HS256", hmac::HMAC_SHA256), ("HS384", hmac::HMAC_SHA384), ("HS512", hmac::HMAC_SHA512)];
        let key = hmac::Key::new(hash.iter().find(|(name, _)| *name == algorithm).unwrap().1, secret);
        Self {
            algorithm,
            ..Self::with(json!({ "kty": "oct", "k": base64url(secret) }), move |message| {
                hmac::sign(&key, message).as_ref().to_vec()
            })
        }
    }

    /// A token with the usual claims, changed by `changes`.
    pub fn token(&self, changes: Value) -> String {
        self.sign(&json!({ "alg": self.algorithm, "kid": self.jwk["kid"] }), &claims(changes).to_string())
    }

    pub fn sign(&self, header: &Value, payload: &str) -> String {
        let signed = format!("{}.{}", base64url(header.to_string()), base64url(payload));
        format!("{signed}.{}", base64url((self.signer)(signed.as_bytes())))
    }

    /// A key set with this key alone.
    pub fn set(&self) -> String {
        json!({ "keys": [self.jwk] }).to_string()
    }

    fn with(jwk: Value, signer: impl Fn(&[u8]) -> Vec<u8> + Send + Sync + 'static) -> Self {
        Self { algorithm: "", jwk, signer: Box::new(signer) }
    }
}

/// A null in `changes` removes the claim.
pub fn claims(changes: Value) -> Value {
    let mut claims =
        json!({ "iss": ISSUER, "aud": "orders", "sub": "ann", "iat": now(), "exp": now() + 600 });
    let object = claims.as_object_mut().unwrap();
    object.extend(changes.as_object().unwrap().clone());
    object.retain(|_, value| !value.is_null());
    claims
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// The header and the claims of a JWT, as one object.
pub fn payload_of(token: &str) -> Value {
    let parts = token.trim_start_matches("Bearer ").split('.').take(2);
    parts
        .flat_map(|part| {
            serde_json::from_slice::<serde_json::Map<_, _>>(&URL_SAFE_NO_PAD.decode(part).unwrap()).unwrap()
        })
        .collect()
}

pub struct Provider {
    pub url: String,
    state: Arc<Mutex<Served>>,
}

/// What `/keys` answers, and what it was asked. `/moved` redirects to `location`.
#[derive(Default)]
pub struct Served {
    pub body: String,
    pub down: bool,
    pub hangs: bool,
    pub cache_control: Option<&'static str>,
    pub location: String,
    pub discovery: Value,
    pub fetches: Vec<HeaderMap>,
    pub not_modified: usize,
}

impl Provider {
    pub async fn start(key: &Key) -> Self {
        Self::listen(key, None).await
    }

    pub async fn listen(key: &Key, tls: Option<TlsAcceptor>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url =
            format!("{}://{}", if tls.is_some() { "https" } else { "http" }, listener.local_addr().unwrap());
        let state = Arc::new(Mutex::new(Served { body: key.set(), ..Served::default() }));
        let served = state.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let stream = match &tls {
                    Some(tls) => tls.accept(stream).await.map(Either::Left),
                    None => Ok(Either::Right(stream)),
                };
                let served = served.clone();
                let service = service_fn(move |request: http::Request<_>| {
                    let response = served.lock().unwrap().answer(request.uri().path(), request.headers());
                    async {
                        let Some(response) = response else { return std::future::pending().await };
                        Ok::<_, Infallible>(response)
                    }
                });
                if let Ok(stream) = stream {
                    tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
                }
            }
        });
        Self { url, state }
    }

    pub fn served(&self) -> MutexGuard<'_, Served> {
        self.state.lock().unwrap()
    }

    pub fn fetches(&self) -> usize {
        self.served().fetches.len()
    }

    /// An `issuers` section with this provider as `idp`, and `more` settings for it.
    pub fn config(&self, more: &str) -> String {
        format!(
            "issuers: {{idp: {{issuer: '{ISSUER}', audiences: [orders], jwks_url: '{}/keys', {more}}}}}",
            self.url
        )
    }
}

impl Served {
    fn answer(&mut self, path: &str, headers: &HeaderMap) -> Option<Response<Full<Bytes>>> {
        let etag = format!(
            "\"{}\"",
            base64url(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, self.body.as_bytes()))
        );
        self.fetches.extend((path == "/keys").then(|| headers.clone()));
        let response = self
            .cache_control
            .iter()
            .fold(Response::builder(), |response, value| response.header("cache-control", *value));
        let (response, body) = match path {
            _ if self.hangs => return None,
            _ if self.down => (response.status(500), String::new()),
            "/moved" => (response.status(302).header("location", &self.location), String::new()),
            "/.well-known/openid-configuration" => (response, self.discovery.to_string()),
            _ if headers.get("if-none-match").is_some_and(|held| held == &etag) => {
                self.not_modified += 1;
                (response.status(304), String::new())
            }
            _ => (response.header("etag", etag), self.body.clone()),
        };
        response.body(body.into()).ok()
    }
}
