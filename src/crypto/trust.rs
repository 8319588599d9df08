//! Whose certificates a TLS connection believes.

use std::sync::{Arc, LazyLock};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ConfigBuilder, ConfigSide, RootCertStore, WantsVerifier, WantsVersions};

/// A private CA. Where one is given, it replaces the system's roots.
#[derive(Clone, Debug)]
pub struct Authority {
    pub pem: String,
    pub roots: Arc<RootCertStore>,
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
        for certificate in read_certificates(pem)? {
            roots
                .add(certificate)
                .map_err(|error| format!("holds a certificate that cannot be a CA: {error}"))?;
        }
        Ok(Self { pem: pem.to_owned(), roots: Arc::new(roots) })
    }
}

impl PartialEq for Authority {
    fn eq(&self, other: &Self) -> bool {
        self.pem == other.pem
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
    let roots = authority.map_or_else(|| SYSTEM_ROOTS.clone(), |authority| authority.roots.clone());
    with_versions(ClientConfig::builder_with_provider(provider()))
        .with_root_certificates(roots)
        .with_no_client_auth()
}

pub fn read_certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    certificates.ok().filter(|certificates| !certificates.is_empty()).ok_or_else(|| {
        "holds no whole certificate; give PEM that starts with -----BEGIN CERTIFICATE-----".into()
    })
}
