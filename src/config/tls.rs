//! The `tls` section.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::sign::CertifiedKey;

use super::{Checker, file};
use crate::crypto::certificates::{Certificate, CertificatesByName};
use crate::crypto::read_private_pem;
use crate::crypto::trust::{self, read_certificates};

pub struct Tls {
    pub server: Arc<ServerConfig>,
    pub client_ca: Option<trust::Authority>,
    /// When the first of all the certificates expires, in Unix seconds.
    pub expires_at: i64,
}

impl Checker {
    pub(super) fn tls(&mut self, tls: &file::Tls) -> Option<Tls> {
        let mut certificates = vec![self.certificate("tls", tls.cert.as_deref(), tls.key.as_deref())];
        for (at, more) in tls.more.iter().enumerate() {
            let path = format!("tls.more[{at}]");
            let certificate = self.certificate(&path, more.cert.as_deref(), more.key.as_deref());
            self.ensure(
                certificate.as_ref().is_none_or(Certificate::has_names),
                &format!("{path}.cert"),
                "names no host, so no client could ask for it; issue it with a DNS subjectAltName",
            );
            certificates.push(certificate);
        }
        let client_ca = self.authority("tls.client_ca", tls.client_ca.as_deref());
        let certificates: Vec<_> = certificates.into_iter().collect::<Option<_>>()?;
        let expires_at = certificates.iter().map(|certificate| certificate.expires_at).min()?;

        let builder = trust::with_versions(ServerConfig::builder_with_provider(trust::provider()));
        let builder = match &client_ca {
            Some(authority) => builder.with_client_cert_verifier(authority.client_verifier()),
            None => builder.with_no_client_auth(),
        };
        let mut server = builder.with_cert_resolver(Arc::new(CertificatesByName(certificates)));
        server.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        // Tickets let any number of clients resume at no cost in memory.
        server.ticketer =
            rustls::crypto::aws_lc_rs::Ticketer::new().expect("the system's random generator works");
        Some(Tls { server: Arc::new(server), client_ca, expires_at })
    }

    fn certificate(
        &mut self,
        path: &str,
        cert_file: Option<&str>,
        key_file: Option<&str>,
    ) -> Option<Certificate> {
        let (cert_path, key_path) = (format!("{path}.cert"), format!("{path}.key"));
        let cert_file = self.required(&cert_path, cert_file, "a PEM file with the certificate chain");
        let chain = cert_file.and_then(|file| self.load(&cert_path, file, read_certificates));
        let key_file = self.required(&key_path, key_file, "a PEM file with the private key")?;
        let key = self.load(&key_path, key_file, read_private_pem)?;
        let chain = chain?;
        let is_x509 = x509_parser::parse_x509_certificate(&chain[0]).is_ok();
        self.problems
            .take(&cert_path, is_x509.then_some(()).ok_or("is not an X.509 certificate; issue it again"))?;
        let pair = CertifiedKey::from_der(chain, key, &trust::provider()).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                format!("{key_file} is not the key of the first certificate in {cert_path}; give a matching pair")
            }
            _ => format!(
                "{key_file} cannot be used with {cert_path} ({error}); give an RSA (2048 bits or more), ECDSA or \
                 Ed25519 key and its X.509 v3 certificate"
            ),
        });
        self.problems.take(&key_path, pair).map(Certificate::new)
    }
}
