//! Whose certificates a TLS connection believes.

use std::sync::{Arc, LazyLock};

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, ConfigBuilder, ConfigSide, RootCertStore, WantsVerifier, WantsVersions};

use super::pinned::OrPinned;

/// Private CAs, or peers' own certificates. Where they are given, they replace the system's roots.
#[derive(Clone, Debug)]
pub struct Authority {
    certificates: Vec<CertificateDer<'static>>,
    roots: Arc<RootCertStore>,
}

/// Read on first use: most sidecars never need them, and they cost start-up time and memory.
static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

impl Authority {
    pub fn from_pem(pem: &str) -> Result<Self, String> {
        let mut roots = RootCertStore::empty();
        let certificates = read_certificates(pem)?;
        for certificate in &certificates {
            roots
                .add(certificate.clone())
                .map_err(|error| format!("holds a certificate that cannot be a CA: {error}"))?;
        }
        Ok(Self { certificates, roots: Arc::new(roots) })
    }

    pub fn client_verifier(&self) -> Arc<dyn ClientCertVerifier> {
        let usual = WebPkiClientVerifier::builder_with_provider(self.roots.clone(), provider()).build();
        Arc::new(OrPinned {
            usual: usual.expect("there is at least one root"),
            pinned: self.certificates.clone(),
        })
    }

    fn server_verifier(&self) -> Arc<dyn ServerCertVerifier> {
        let usual = WebPkiServerVerifier::builder_with_provider(self.roots.clone(), provider()).build();
        let usual: Arc<dyn ServerCertVerifier> = usual.expect("there is at least one root");
        Arc::new(OrPinned { usual, pinned: self.certificates.clone() })
    }
}

impl PartialEq for Authority {
    fn eq(&self, other: &Self) -> bool {
        self.certificates == other.certificates
    }
}

pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

/// TLS 1.2 and 1.3.
pub fn with_versions<S: ConfigSide>(
    builder: ConfigBuilder<S, WantsVersions>,
) -> ConfigBuilder<S, WantsVerifier> {
    builder.with_safe_default_protocol_versions().expect("the provider has suites for both")
}

pub fn client_config(authority: Option<&Authority>) -> ClientConfig {
    let builder = with_versions(ClientConfig::builder_with_provider(provider()));
    match authority {
        Some(authority) => builder.dangerous().with_custom_certificate_verifier(authority.server_verifier()),
        None => builder.with_root_certificates(SYSTEM_ROOTS.clone()),
    }
    .with_no_client_auth()
}

pub fn read_certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    certificates.ok().filter(|certificates| !certificates.is_empty()).ok_or_else(|| {
        "holds no whole certificate; give PEM that starts with -----BEGIN CERTIFICATE-----".into()
    })
}
