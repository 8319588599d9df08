//! The gateway's own certificates, and which of them a client gets.

use std::sync::Arc;

use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::GeneralName;

/// A certificate chain with its key.
#[derive(Debug)]
pub struct Certificate {
    pair: Arc<CertifiedKey>,
    names: Vec<String>,
    /// When the first certificate of the chain expires, in Unix seconds.
    pub expires_at: i64,
}

/// Chooses by the name that the client asks for (SNI). The first is for all other clients.
#[derive(Debug)]
pub struct CertificatesByName(pub Vec<Certificate>);

impl Certificate {
    pub fn new(pair: CertifiedKey) -> Self {
        let chain: Vec<_> =
            pair.cert.iter().filter_map(|der| x509_parser::parse_x509_certificate(der).ok()).collect();
        let names = chain.first().map(|(_, leaf)| host_names(leaf)).unwrap_or_default();
        let expiries = chain.iter().map(|(_, certificate)| certificate.validity().not_after.timestamp());
        let expires_at = expiries.min().unwrap_or_default();
        Self { pair: Arc::new(pair), names, expires_at }
    }

    pub fn has_names(&self) -> bool {
        !self.names.is_empty()
    }
}

impl ResolvesServerCert for CertificatesByName {
    /// A whole name outranks a wildcard. Of two certificates for one name, the client gets the first
    /// whose kind of key it supports.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let find = |name: &str| {
            self.0.iter().find(|certificate| {
                certificate.names.iter().any(|own| own.eq_ignore_ascii_case(name))
                    && certificate.pair.key.choose_scheme(hello.signature_schemes()).is_some()
            })
        };
        let by_wildcard = |name: &str| find(&format!("*.{}", name.split_once('.')?.1));
        let asked = hello.server_name().filter(|_| self.0.len() > 1);
        let named = asked.and_then(|name| find(name).or_else(|| by_wildcard(name)));
        named.or(self.0.first()).map(|certificate| certificate.pair.clone())
    }
}

/// The DNS names in `subjectAltName`. A certificate without that extension goes by its common name.
pub fn host_names(certificate: &X509Certificate<'_>) -> Vec<String> {
    let Ok(Some(extension)) = certificate.subject_alternative_name() else {
        let common_names = certificate.subject().iter_common_name();
        return common_names.filter_map(|name| name.as_str().ok().map(str::to_owned)).collect();
    };
    let dns_names = extension.value.general_names.iter().filter_map(|name| match name {
        GeneralName::DNSName(name) => Some((*name).to_owned()),
        _ => None,
    });
    dns_names.collect()
}
