//! An OpenID provider whose answers a test can spoil. It is strict with its client, and rotates refresh tokens.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard};

use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use http::Response;
use http_body_util::{BodyExt, Full};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use super::{Key, SHOP, Value, base64url, json, now, pause};

pub const CLIENT_SECRET: &str = "a+b/c%d:e f";

/// The parameters of one request, with its `Authorization` header as `authorization`.
pub type Parameters = HashMap<String, String>;

pub struct OpenId {
    pub url: String,
    script: Arc<Mutex<Script>>,
}

/// In each of the JSON fields, a member replaces the usual one, and a null removes it.
pub struct Script {
    pub key: Key,
    /// Signs in place of the published key.
    pub forger: Option<Key>,
    pub discovery: Value,
    pub id_claims: Value,
    pub token_answer: Value,
    pub userinfo: Value,
    /// What `/introspect` says of each token.
    pub opaque_tokens: Value,
    /// A path, and the status and body that it answers with instead.
    pub failure: Option<(&'static str, u16, Value)>,
    /// How many milliseconds a POST's answer takes.
    pub delay: u64,
    /// Set once a code or a refresh token has come a second time.
    pub saw_reuse: bool,
    url: String,
    calls: Vec<(String, Parameters)>,
    /// The authorization request behind each code, refresh token and request URI, until that is used.
    unused: HashMap<String, Option<Parameters>>,
}

impl OpenId {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let script = Arc::new(Mutex::new(Script {
            key: Key::new("ES256", "first"),
            forger: None,
            discovery: json!({}),
            id_claims: json!({}),
            token_answer: json!({}),
            userinfo: json!({}),
            opaque_tokens: json!({}),
            failure: None,
            delay: 0,
            saw_reuse: false,
            url: url.clone(),
            calls: Vec::new(),
            unused: HashMap::new(),
        }));
        let shared = script.clone();
        let service = service_fn(move |request: http::Request<hyper::body::Incoming>| {
            let script = shared.clone();
            async move {
                let (head, body) = request.into_parts();
                let body = body.collect().await.unwrap().to_bytes();
                let query = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
                let mut parameters: Parameters = query
                    .chain(form_urlencoded::parse(&body))
                    .map(|(name, value)| (name.into(), value.into()))
                    .collect();
                parameters.extend(
                    head.headers
                        .get("authorization")
                        .map(|value| ("authorization".into(), value.to_str().unwrap().into())),
                );
                let (response, delay) = {
                    let mut script = script.lock().unwrap();
                    (script.answer(head.uri.path(), parameters), script.delay)
                };
                pause(if head.method == "POST" { delay } else { 0 }).await;
                Ok::<_, Infallible>(response)
            }
        });
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service.clone()));
            }
        });
        Self { url, script }
    }

    pub fn script(&self) -> MutexGuard<'_, Script> {
        self.script.lock().unwrap()
    }

    pub fn calls(&self, path: &str) -> Vec<Parameters> {
        self.script()
            .calls
            .iter()
            .filter(|(called, _)| called == path)
            .map(|(_, parameters)| parameters.clone())
            .collect()
    }

    pub fn refreshes(&self) -> usize {
        self.calls("/token").iter().filter(|call| call["grant_type"] == "refresh_token").count()
    }

    /// An entry for `issuers`, with `more` keys.
    pub fn entry(&self, more: &str) -> String {
        let client = if more.contains("client:") {
            String::new()
        } else {
            format!("client: {{id: shop, secret: '{CLIENT_SECRET}'}},")
        };
        format!("{{issuer: '{}', {client} {more}}}", self.url)
    }

    /// A whole configuration, with these keys under `login` and then `rest`.
    pub fn config(&self, login: &str, rest: &str) -> String {
        let allow = if login.contains("allow:") { "" } else { "allow: any," };
        format!(
            "public_url: {SHOP}\nissuers: {{idp: {}}}\n{rest}",
            self.entry(&format!("login: {{{allow} {login}}}"))
        )
    }

    pub fn logout_token(&self, changes: Value) -> String {
        let event = json!({ "http://schemas.openid.net/event/backchannel-logout": {} });
        let usual = json!({ "iss": self.url, "aud": "shop", "iat": now(), "exp": now() + 120, "jti": fastrand::u64(..), "sub": "ann", "events": event });
        self.script().sign(&changed(usual, &changes))
    }
}

impl Script {
    fn answer(&mut self, path: &str, parameters: Parameters) -> Response<Full<Bytes>> {
        self.calls.push((path.to_owned(), parameters.clone()));
        let url = self.url.clone();
        let (status, body) = match path {
            _ if let Some((_, status, body)) =
                self.failure.clone().filter(|(failing, ..)| path.starts_with(failing)) =>
            {
                (status, body)
            }
            "/.well-known/openid-configuration" => {
                let mut usual = json!({ "issuer": url, "jwks_uri": format!("{url}/keys"), "authorization_response_iss_parameter_supported": true });
                for (name, path) in [
                    ("authorization", "authorize"),
                    ("token", "token"),
                    ("userinfo", "userinfo"),
                    ("revocation", "revoke"),
                    ("introspection", "introspect"),
                    ("end_session", "logout"),
                    ("pushed_authorization_request", "push"),
                ] {
                    usual[format!("{name}_endpoint")] = format!("{url}/{path}").into();
                }
                (200, changed(usual, &self.discovery))
            }
            "/keys" => (200, json!({ "keys": [self.key.jwk] })),
            "/push" => {
                (201, json!({ "request_uri": self.remember("urn:request", parameters), "expires_in": 60 }))
            }
            "/authorize" => return self.authorize(parameters),
            "/token" => self
                .token(&parameters)
                .map_or((400, json!({ "error": "invalid_grant" })), |tokens| (200, tokens)),
            "/userinfo" => (200, changed(json!({ "sub": "ann", "phone": "123" }), &self.userinfo)),
            "/introspect" => (
                200,
                self.opaque_tokens.get(&parameters["token"]).cloned().unwrap_or(json!({ "active": false })),
            ),
            _ => (200, json!({})),
        };
        let response = Response::builder().status(status);
        let response =
            if status == 307 { response.header("location", format!("{url}/elsewhere")) } else { response };
        response.body(body.to_string().into()).unwrap()
    }

    fn authorize(&mut self, given: Parameters) -> Response<Full<Bytes>> {
        let request = given.get("request_uri").map_or(given.clone(), |uri| self.take(uri).unwrap());
        assert_eq!([&request["response_type"], &request["code_challenge_method"]], ["code", "S256"]);
        let (back, state) = (request["redirect_uri"].clone(), request["state"].clone());
        let pairs = [("code", self.remember("code", request)), ("state", state), ("iss", self.url.clone())];
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
        Response::builder()
            .status(302)
            .header("location", format!("{back}?{query}"))
            .body(Full::default())
            .unwrap()
    }

    fn token(&mut self, form: &Parameters) -> Option<Value> {
        let request = self.take(form.get("code").or(form.get("refresh_token"))?)?;
        if form.contains_key("code") {
            assert_eq!(
                base64url(digest(&SHA256, form["code_verifier"].as_bytes())),
                request["code_challenge"]
            );
            assert_eq!(form["redirect_uri"], request["redirect_uri"]);
        }
        let claims = json!({
            "iss": self.url, "aud": "shop", "sub": "ann", "iat": now(), "exp": now() + 600, "auth_time": now(), "sid": "first",
            "nonce": request["nonce"], "email": "ann@shop.example", "email_verified": true,
        });
        let refresh_token = self.remember("refresh", request);
        if self.token_answer.get("refresh_token").is_some_and(Value::is_null)
            && let Some(kept) = form.get("refresh_token")
        {
            self.unused.insert(kept.clone(), self.unused[&refresh_token].clone());
        }
        let usual = json!({
            "access_token": refresh_token.replace("refresh", "access"), "token_type": "Bearer", "expires_in": 600,
            "refresh_token": refresh_token, "id_token": self.sign(&changed(claims, &self.id_claims)),
        });
        Some(changed(usual, &self.token_answer))
    }

    fn sign(&self, claims: &Value) -> String {
        let key = self.forger.as_ref().unwrap_or(&self.key);
        key.sign(&json!({ "alg": key.algorithm, "kid": key.jwk["kid"] }), &claims.to_string())
    }

    fn remember(&mut self, kind: &str, request: Parameters) -> String {
        let name = format!("{kind}-secret-{:04}", self.unused.len());
        self.unused.insert(name.clone(), Some(request));
        name
    }

    fn take(&mut self, name: &str) -> Option<Parameters> {
        let request = self.unused.get_mut(name)?.take();
        self.saw_reuse |= request.is_none();
        request
    }
}

fn changed(mut usual: Value, changes: &Value) -> Value {
    let members = usual.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    usual
}
