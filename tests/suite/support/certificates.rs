//! A certificate authority for one test.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig, SupportedProtocolVersion};
use tokio_rustls::TlsAcceptor;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "test authority");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    /// A certificate and its key as `openssl req -x509` makes them: its own issuer, and marked as a CA.
    pub fn self_signed(name: &str, year: i32) -> (String, String) {
        let mut params = CertificateParams::new([name.into()]).unwrap();
        (params.is_ca, params.not_after) =
            (IsCa::Ca(BasicConstraints::Unconstrained), rcgen::date_time_ymd(year, 1, 1));
        let key = KeyPair::generate().unwrap();
        (params.self_signed(&key).unwrap().pem(), key.serialize_pem())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A certificate for this machine that expires as `year` begins, and its key.
    pub fn issue(&self, year: i32) -> (String, String) {
        self.issue_for(&["localhost", "127.0.0.1"], year)
    }

    pub fn issue_for(&self, names: &[&str], year: i32) -> (String, String) {
        let mut params =
            CertificateParams::new(Vec::from_iter(names.iter().map(|name| name.to_string()))).unwrap();
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        let key = KeyPair::generate().unwrap();
        (params.signed_by(&key, &self.0).unwrap().pem(), key.serialize_pem())
    }

    pub fn acceptor(&self, protocols: &[&str]) -> TlsAcceptor {
        Self::acceptor_with(&self.issue(2100), protocols)
    }

    /// A server with this certificate and key. It may show a certificate whose key it lacks.
    pub fn acceptor_with(pair: &(String, String), protocols: &[&str]) -> TlsAcceptor {
        let (chain, key) = parse(pair);
        let key = provider().key_provider.load_private_key(key).unwrap();
        let resolver = Arc::new(SingleCertAndKey::from(CertifiedKey::new(chain, key)));
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
        let mut config = builder.with_no_client_auth().with_cert_resolver(resolver);
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
        Arc::new(config).into()
    }

    /// A client that trusts this authority, and shows a certificate from `vouching` if there is one.
    pub fn client(
        &self,
        version: &'static SupportedProtocolVersion,
        vouching: Option<&Self>,
    ) -> ClientConfig {
        self.client_with(version, vouching.map(|authority| authority.issue(2100)).as_ref())
    }

    pub fn client_with(
        &self,
        version: &'static SupportedProtocolVersion,
        pair: Option<&(String, String)>,
    ) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[version])
            .unwrap()
            .with_root_certificates(roots);
        match pair.map(parse) {
            Some((chain, key)) => builder.with_client_auth_cert(chain, key).unwrap(),
            None => builder.with_no_client_auth(),
        }
    }
}

fn parse((certificate, key): &(String, String)) -> (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) {
    (
        vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()],
        PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap(),
    )
}

fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}
