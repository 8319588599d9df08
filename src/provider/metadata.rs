//! What a provider's discovery document says, with the configuration's overrides applied.

use url::Url;

use crate::config::{self, ProviderEndpoint as Endpoint, RemoteKeys};
use crate::jwt::{Claims, tenant};

#[derive(Default)]
pub struct Metadata {
    endpoints: Vec<(Endpoint, Url)>,
    /// The provider names itself in each authorization response (RFC 9207).
    pub sends_issuer: bool,
    /// Authorization requests must be pushed (RFC 9126).
    pub requires_push: bool,
}

impl Metadata {
    /// What the configuration alone says.
    pub(super) fn configured(settings: &config::Provider) -> Self {
        let mut metadata = Self { endpoints: settings.endpoints.clone(), ..Self::default() };
        metadata.requires_push = metadata.url(Endpoint::PushedAuthorization).is_some();
        metadata
    }

    pub(super) fn discovered(
        settings: &config::Provider,
        source: &Url,
        document: &Claims,
    ) -> Result<Self, String> {
        let named = document.text("issuer").unwrap_or_default();
        if !settings.issuers.iter().any(|issuer| tenant::covers(named, issuer)) {
            return Err(format!(
                "names the issuer {named:?}, not one of {:?}; correct `issuer`",
                settings.issuers
            ));
        }
        let is_set = |name: &str| document.get(name).is_some_and(|value| value == true);
        let mut metadata = Self::configured(settings);
        metadata.sends_issuer = is_set("authorization_response_iss_parameter_supported");
        metadata.requires_push |= is_set("require_pushed_authorization_requests");
        // A remote provider has no business pointing at this machine's own ports.
        let may_be_local = RemoteKeys::is_loopback(source) || settings.insecure_http;
        for endpoint in Endpoint::ALL {
            let member = match endpoint {
                Endpoint::PushedAuthorization => "pushed_authorization_request_endpoint".to_owned(),
                _ => format!("{}_endpoint", endpoint.name()),
            };
            let url = document
                .text(&member)
                .and_then(|url| RemoteKeys::parse_url(url, settings.insecure_http).ok());
            let url = url.filter(|url| may_be_local || !RemoteKeys::is_loopback(url));
            metadata.endpoints.extend(url.map(|url| (endpoint, url)));
        }
        Ok(metadata)
    }

    /// Overrides come first in the list, and so win.
    pub fn url(&self, endpoint: Endpoint) -> Option<&Url> {
        self.endpoints.iter().find(|(kind, _)| *kind == endpoint).map(|(_, url)| url)
    }
}
