//! Calls to a provider's endpoints. Each is bounded in time, size and number, and follows no redirect.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method, StatusCode};
use metrics::counter;
use parking_lot::Mutex;
use reqwest::redirect::Policy;
use tokio::sync::Semaphore;
use url::Url;

use super::client_auth::authenticate;
use super::error::Error;
use super::http::{builder, describe, read_body, shown};
use super::metadata::Metadata;
use super::token_response::TokenResponse;
use crate::clock;
use crate::config::{self, Client, ClientCredential, ProviderEndpoint as Endpoint, RemoteKeys};
use crate::jwt::Claims;
use crate::telemetry::mask;
use crate::telemetry::spans::Span;

const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// The token endpoint gets longer, because giving up on it can lose a refresh token that it has just rotated.
const TOKEN_TIMEOUT: Duration = Duration::from_secs(10);
/// The most calls at once for each kind of `Traffic`. A further call waits for up to `QUEUE_TIMEOUT`.
const MAX_CALLS: usize = 64;
const QUEUE_TIMEOUT: Duration = Duration::from_secs(2);
const DISCOVERY_RETRY: Duration = Duration::from_secs(1);
/// How long an unused connection is kept. That is shorter than any common server's own limit, so that a POST
/// never meets a connection that is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);
/// The form parameters whose values must not reach the log, even if the provider quotes them.
const SECRET_PARAMETERS: [&str; 8] = [
    "code",
    "code_verifier",
    "refresh_token",
    "token",
    "client_secret",
    "client_assertion",
    "state",
    "nonce",
];

pub struct Provider {
    name: String,
    pub settings: config::Provider,
    /// The HTTP clients, each made when first needed. They are indexed by whether the URL uses TLS, and then
    /// by whether it is on loopback.
    clients: [[OnceLock<reqwest::Client>; 2]; 2],
    anonymous_calls: Semaphore,
    session_calls: Semaphore,
    discovery: Mutex<Option<Discovery>>,
    discovering: tokio::sync::Mutex<()>,
}

/// On whose behalf a call is made. A flood from strangers must not starve the refreshes of live sessions.
#[derive(Clone, Copy)]
pub enum Traffic {
    Anonymous,
    Session,
}

#[derive(Clone)]
struct Discovery {
    /// The last document that was fetched. It stays in use while the provider is down.
    metadata: Result<Arc<Metadata>, Error>,
    ask_again_at: Instant,
}

struct Call<'a> {
    label: &'static str,
    url: &'a Url,
    traffic: Traffic,
    authorization: Option<HeaderValue>,
    /// Without a form, the call is a GET.
    form: Option<Vec<(String, String)>>,
}

impl Provider {
    pub fn new(name: &str, settings: &config::Provider) -> Self {
        Self {
            name: name.to_owned(),
            settings: settings.clone(),
            clients: Default::default(),
            anonymous_calls: Semaphore::new(MAX_CALLS),
            session_calls: Semaphore::new(MAX_CALLS),
            discovery: Mutex::default(),
            discovering: tokio::sync::Mutex::default(),
        }
    }

    pub async fn metadata(&self) -> Result<Arc<Metadata>, Error> {
        let Some(url) = &self.settings.discovery_url else {
            return Ok(Arc::new(Metadata::configured(&self.settings)));
        };
        let known = || self.discovery.lock().clone();
        // One caller fetches. The others go on with the old document, or wait if there is none.
        let _only_fetcher = match (self.discovering.try_lock(), known()) {
            (Ok(guard), _) => guard,
            (Err(_), Some(Discovery { metadata: Ok(metadata), .. })) => return Ok(metadata),
            (Err(_), _) => self.discovering.lock().await,
        };
        let earlier = match known() {
            Some(known) if Instant::now() < known.ask_again_at => return known.metadata,
            known => known.and_then(|known| known.metadata.ok()),
        };
        let call =
            Call { label: "discovery", url, traffic: Traffic::Session, authorization: None, form: None };
        let fetched = self.call(call).await.and_then(|document| {
            Metadata::discovered(&self.settings, url, &document)
                .map_err(|why| Error::NotTaken(format!("{} {why}", shown(url))))
        });
        let (metadata, pause) = match (fetched, earlier) {
            (Ok(metadata), _) => (Ok(Arc::new(metadata)), self.settings.refresh),
            (Err(_), Some(earlier)) => (Ok(earlier), self.settings.refresh.min(Duration::from_secs(60))),
            (Err(error), None) => (Err(Error::NotTaken(error.detail().to_owned())), DISCOVERY_RETRY),
        };
        *self.discovery.lock() =
            Some(Discovery { metadata: metadata.clone(), ask_again_at: Instant::now() + pause });
        metadata
    }

    /// An endpoint that the configuration names needs no discovery.
    pub async fn url(&self, endpoint: Endpoint) -> Result<Url, Error> {
        if let Some((_, url)) = self.settings.endpoints.iter().find(|(kind, _)| *kind == endpoint) {
            return Ok(url.clone());
        }
        self.metadata().await?.url(endpoint).cloned().ok_or_else(|| {
            let (issuer, name) = (&self.name, endpoint.name());
            Error::NotTaken(format!(
                "the provider names no usable {name} endpoint; set issuers.{issuer}.endpoints.{name}"
            ))
        })
    }

    /// Whether the provider is known to have no such endpoint. While discovery fails, that is not known.
    pub async fn lacks(&self, endpoint: Endpoint) -> bool {
        self.url(endpoint).await.is_err() && self.metadata().await.is_ok()
    }

    /// Posts a form as the client, and gives the JSON object that comes back.
    pub async fn post(
        &self,
        endpoint: Endpoint,
        form: &[(&str, &str)],
        traffic: Traffic,
    ) -> Result<Claims, Error> {
        let url = self.url(endpoint).await?;
        let mut form = form.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
        let authorization =
            authenticate(&self.settings.client, &url, &mut form).await.map_err(Error::NotTaken)?;
        self.call(Call { label: endpoint.name(), url: &url, traffic, authorization, form: Some(form) }).await
    }

    pub async fn request_tokens(
        &self,
        form: &[(&str, &str)],
        traffic: Traffic,
    ) -> Result<TokenResponse, Error> {
        let asked_at = clock::now();
        let answer = self.post(Endpoint::Token, form, traffic).await?;
        TokenResponse::read(&answer, asked_at).map_err(|what| Error::Refused {
            code: String::new(),
            detail: format!("the token endpoint answered with {what}"),
        })
    }

    pub async fn userinfo(&self, access_token: &str) -> Result<Claims, Error> {
        let url = self.url(Endpoint::Userinfo).await?;
        let mut authorization =
            HeaderValue::try_from(format!("Bearer {access_token}")).expect("the token is printable ASCII");
        authorization.set_sensitive(true);
        self.call(Call {
            label: "userinfo",
            url: &url,
            traffic: Traffic::Session,
            authorization: Some(authorization),
            form: None,
        })
        .await
    }

    async fn call(&self, call: Call<'_>) -> Result<Claims, Error> {
        let span = Span::client("HTTP");
        let answer = self.send(&call).await;
        if let Some(mut span) = span {
            span.name_after(&call.method(), Some(call.label));
            span.set("url.full", shown(call.url));
            span.set("server.address", call.url.host_str().unwrap_or_default().to_owned());
            span.set("server.port", i64::from(call.url.port_or_known_default().unwrap_or_default()));
            match &answer {
                Ok((status, _)) => span.set_status(status.as_u16()),
                Err(_) => span.fail("provider_unavailable"),
            }
        }
        let outcome =
            answer.and_then(|(status, body)| call.read_answer(status, &body, &self.settings.client));
        let result = match &outcome {
            Ok(_) => "success",
            Err(Error::Refused { .. }) => "refused",
            Err(Error::NotTaken(_) | Error::Unanswered(_)) => "failure",
        };
        counter!("reftoken_provider_requests_total", "issuer" => self.name.clone(), "endpoint" => call.label, "result" => result).increment(1);
        outcome
    }

    async fn send(&self, call: &Call<'_>) -> Result<(StatusCode, Vec<u8>), Error> {
        let calls = match call.traffic {
            Traffic::Anonymous => &self.anonymous_calls,
            Traffic::Session => &self.session_calls,
        };
        let permit = tokio::time::timeout(QUEUE_TIMEOUT, calls.acquire()).await;
        let _permit = permit.map_err(|_| {
            Error::NotTaken(format!("{MAX_CALLS} calls to the provider are already under way"))
        })?;

        let timeout = if call.label == Endpoint::Token.name() { TOKEN_TIMEOUT } else { CALL_TIMEOUT };
        let mut request = self
            .client(call.url)
            .request(call.method(), call.url.clone())
            .timeout(timeout)
            .header(ACCEPT, "application/json");
        if let Some(authorization) = &call.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        if let Some(form) = &call.form {
            let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(form).finish();
            request = request.header(CONTENT_TYPE, "application/x-www-form-urlencoded").body(body);
        }
        let response = request.send().await.map_err(|error| match error.is_connect() {
            true => Error::NotTaken(describe(call.url, error)),
            false => Error::Unanswered(describe(call.url, error)),
        })?;
        Ok((response.status(), read_body(call.url, response).await.map_err(Error::Unanswered)?))
    }

    fn client(&self, url: &Url) -> &reqwest::Client {
        let (uses_tls, is_local) = (url.scheme() == "https", RemoteKeys::is_loopback(url));
        self.clients[usize::from(uses_tls)][usize::from(is_local)].get_or_init(|| {
            let builder = builder(url, self.settings.ca.as_ref())
                .redirect(Policy::none())
                .pool_idle_timeout(IDLE_TIMEOUT);
            builder.build().expect("the client's settings are fixed and valid")
        })
    }
}

impl Call<'_> {
    fn method(&self) -> Method {
        if self.form.is_some() { Method::POST } else { Method::GET }
    }

    fn read_answer(&self, status: StatusCode, body: &[u8], client: &Client) -> Result<Claims, Error> {
        let object = crate::text::decode(body).ok().and_then(Claims::from_json);
        let is_outage =
            status.is_server_error() || status.is_redirection() || [408, 429].contains(&status.as_u16());
        // Some providers put an error inside a 200.
        let code = object.as_ref().and_then(|object| object.text("error")).filter(|code| !code.is_empty());
        if is_outage || (status.is_client_error() && code.is_none() && status != StatusCode::UNAUTHORIZED) {
            let detail = format!("{} answered {status}", shown(self.url));
            return Err(if status.is_server_error() {
                Error::Unanswered(detail)
            } else {
                Error::NotTaken(detail)
            });
        }
        if code.is_some() || !status.is_success() {
            let code = code.unwrap_or_default();
            let description =
                object.as_ref().and_then(|object| object.text("error_description")).unwrap_or_default();
            let said = self.without_secrets(format!("{code} {description}"), client);
            return Err(Error::Refused {
                code: code.to_owned(),
                detail: format!("{} answered {status}: {}", shown(self.url), said.trim()),
            });
        }
        let has_no_answer = self.label == Endpoint::Revocation.name();
        let object = object.or_else(|| has_no_answer.then(Claims::default));
        object.ok_or_else(|| {
            Error::Unanswered(format!(
                "expected a JSON object from {}, received something else",
                shown(self.url)
            ))
        })
    }

    fn without_secrets(&self, text: String, client: &Client) -> String {
        let in_form =
            self.form.iter().flatten().filter(|(name, _)| SECRET_PARAMETERS.contains(&name.as_str()));
        let in_header = self.authorization.iter().filter_map(|value| value.to_str().ok()?.split(' ').nth(1));
        let sent = in_form.map(|(_, value)| value.as_str()).chain(in_header);
        let mut secrets: Vec<_> = sent.map(str::as_bytes).collect();
        // The header holds the client secret in Base64, but the provider would quote it decoded.
        if let ClientCredential::Secret(secret, _) = &client.credential {
            secrets.push(secret.expose());
        }
        mask::tokens(&mask::without_known(text, &secrets)).into_owned()
    }
}
