//! Fetching a provider's key set, again and again.

use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT, CACHE_CONTROL, ETAG, IF_NONE_MATCH};
use http::{HeaderMap, HeaderValue, StatusCode};
use metrics::counter;
use reqwest::redirect::Policy;
use url::Url;

use super::client_auth::read_token;
use super::http::{builder, describe, read_body, shown};
use crate::clock::{self, millis};
use crate::config::RemoteKeys;
use crate::crypto::{VerifyingKey, jwk};
use crate::jwt::{KeySet, jwks_uri};

/// The time allowed for fetching the discovery document and the key set together.
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REDIRECTS: usize = 3;
const FIRST_RETRY: Duration = Duration::from_millis(250);

/// Runs until it is dropped.
///
/// `may_be_alias` is set for a URL after the first in an entry's `issuer` list. Such a URL need not have keys
/// of its own, so its set stays unpublished until its discovery document has been seen.
pub async fn keep_fetched(issuer: String, provider: RemoteKeys, set: Arc<KeySet>, may_be_alias: bool) {
    let count =
        |result| counter!("reftoken_jwks_fetches_total", "issuer" => issuer.clone(), "result" => result);
    let (successes, failures) = (count("success"), count("failure"));
    let mut fetcher = Fetcher { issuer: &issuer, provider: &provider, location: None, last: None };
    let mut retry = FIRST_RETRY;
    loop {
        set.begin_refresh();
        let fetched = tokio::time::timeout(FETCH_TIMEOUT, fetcher.fetch()).await;
        if may_be_alias && fetcher.location.is_some() && !set.is_published() {
            // This URL has keys of its own. So the first URL's keys must not vouch for it, even if its own
            // could not be fetched.
            set.publish(Vec::new(), 0);
        }
        let pause = match fetched.unwrap_or_else(|_| Err(format!("no answer within {FETCH_TIMEOUT:?}"))) {
            Ok((keys, fresh_for)) => {
                successes.increment(1);
                // An empty set is fetched again soon. It keeps the gateway unready, so no request would come
                // to ask for a refresh.
                let fresh_for = if keys.is_empty() { fresh_for.min(provider.cooldown) } else { fresh_for };
                set.publish(keys, clock::now() + millis(fresh_for + provider.max_stale));
                set.end_refresh(Ok(()));
                retry = FIRST_RETRY;
                fresh_for
            }
            Err(error) if may_be_alias && !set.is_published() => {
                if retry == FIRST_RETRY {
                    tracing::warn!(
                        issuer,
                        error,
                        "a URL in the list of issuers has no discovery document of its own, so the first one's keys \
                         vouch for it; if it is another provider, give it an entry of its own"
                    );
                }
                set.end_refresh(Err(error));
                retry = (retry * 2).min(provider.refresh);
                retry
            }
            Err(error) => {
                failures.increment(1);
                tracing::warn!(issuer, error, "the key set could not be fetched");
                set.end_refresh(Err(error));
                // The key set may have moved.
                fetcher.location = None;
                retry = (retry * 2).min(provider.cooldown).min(provider.refresh);
                retry
            }
        };
        // Jitter keeps replicas that started together from fetching together.
        set.rest(pause.mul_f64(1.0 - fastrand::f64() / 10.0)).await;
    }
}

struct Fetcher<'a> {
    issuer: &'a str,
    provider: &'a RemoteKeys,
    location: Option<Url>,
    last: Option<Fetched>,
}

struct Fetched {
    url: Url,
    etag: Option<HeaderValue>,
    max_age: Option<Duration>,
    document: Vec<u8>,
    keys: Vec<VerifyingKey>,
}

impl Fetcher<'_> {
    /// The keys, and how long they are fresh.
    async fn fetch(&mut self) -> Result<(Vec<VerifyingKey>, Duration), String> {
        let url = self.locate().await?;
        let last = self.last.as_ref().filter(|last| last.url == url);
        let (headers, document) = self.get(&url, last.and_then(|last| last.etag.clone())).await?;
        let (etag, max_age) = (headers.get(ETAG).cloned(), max_age(&headers));
        let fetched = match (document, last) {
            (None, Some(last)) => Fetched {
                url,
                etag: etag.or(last.etag.clone()),
                max_age: max_age.or(last.max_age),
                document: last.document.clone(),
                keys: last.keys.clone(),
            },
            (document, last) => {
                let document = document.unwrap_or_default();
                let set = jwk::read_set(&document).map_err(|why| format!("{} {why}", shown(&url)))?;
                if last.is_none_or(|last| last.document != document) {
                    tracing::info!(issuer = self.issuer, keys = set.keys.len(), "key set loaded");
                    set.skipped
                        .iter()
                        .for_each(|why| tracing::info!(issuer = self.issuer, why, "key skipped"));
                }
                Fetched { url, etag, max_age, document, keys: set.keys }
            }
        };
        let RemoteKeys { refresh, cooldown, .. } = *self.provider;
        let fetched = self.last.insert(fetched);
        Ok((fetched.keys.clone(), fetched.max_age.unwrap_or(refresh).max(cooldown).min(refresh)))
    }

    async fn locate(&mut self) -> Result<Url, String> {
        let RemoteKeys { url, discovered_for, insecure_http, .. } = self.provider;
        let Some(issuers) = discovered_for else { return Ok(url.clone()) };
        if let Some(known) = &self.location {
            return Ok(known.clone());
        }
        let found = self.get(url, None).await.and_then(|(_, document)| {
            jwks_uri(&document.unwrap_or_default(), issuers, *insecure_http)
                .map_err(|why| format!("{} {why}", shown(url)))
        })?;
        // A remote provider has no business pointing at this machine's own ports.
        if RemoteKeys::is_loopback(&found) && !RemoteKeys::is_loopback(url) && !insecure_http {
            return Err(format!("{} has a jwks_uri on loopback; set `jwks_url`", shown(url)));
        }
        Ok(self.location.insert(found).clone())
    }

    /// The body is `None` when the server says that it has not changed.
    async fn get(
        &self,
        url: &Url,
        etag: Option<HeaderValue>,
    ) -> Result<(HeaderMap, Option<Vec<u8>>), String> {
        let failed = |error| describe(url, error);
        let mut request = self
            .client(url)
            .map_err(failed)?
            .get(url.clone())
            .header(ACCEPT, "application/json, application/jwk-set+json");
        if let Some(file) =
            self.provider.bearer_token_file.as_ref().filter(|_| url.origin() == self.provider.url.origin())
        {
            request = request.bearer_auth(read_token(file).await?);
        }
        if let Some(etag) = etag {
            request = request.header(IF_NONE_MATCH, etag);
        }
        let response = request.send().await.map_err(failed)?;
        let headers = response.headers().clone();
        match response.status() {
            StatusCode::OK => {}
            StatusCode::NOT_MODIFIED => return Ok((headers, None)),
            status => return Err(format!("{} answered {status}", shown(url))),
        }
        Ok((headers, Some(read_body(url, response).await?)))
    }

    /// Fetches are minutes apart, so no connection is kept between them.
    fn client(&self, url: &Url) -> reqwest::Result<reqwest::Client> {
        let origin = url.origin();
        let same_origin = Policy::custom(move |attempt| match attempt.url().origin() == origin {
            true if attempt.previous().len() <= MAX_REDIRECTS => attempt.follow(),
            true => attempt.error("too many redirects"),
            false => attempt.error("a redirect to another origin is not followed"),
        });
        builder(url, self.provider.ca.as_ref()).redirect(same_origin).build()
    }
}

/// How long the provider says that its keys are fresh.
///
/// `no-cache`, `no-store` and `max-age=0` are what web frameworks put on every response, and say nothing
/// about the keys. Obeying them would mean a fetch at each cooldown, for ever.
fn max_age(headers: &HeaderMap) -> Option<Duration> {
    let ages = crate::names::items(headers, CACHE_CONTROL).filter_map(|directive| {
        directive.to_ascii_lowercase().strip_prefix("max-age=")?.trim_matches('"').parse().ok()
    });
    ages.min().filter(|seconds| *seconds > 0).map(Duration::from_secs)
}
