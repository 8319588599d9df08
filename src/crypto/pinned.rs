//! Trusting a peer whose own certificate is in the CA file.
//!
//! `openssl req -x509` marks its certificate as a CA, and path validation refuses a CA as a peer's own
//! certificate. Other TLS clients accept one that they were given, byte for byte. These verifiers do too,
//! and still check its dates, a server's name, and that the peer holds the key.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use x509_parser::certificate::X509Certificate;

use super::certificates::host_names;

/// Accepts the `pinned` certificates, and whatever `usual` accepts.
#[derive(Debug)]
pub struct OrPinned<V: ?Sized> {
    pub usual: Arc<V>,
    pub pinned: Vec<CertificateDer<'static>>,
}

impl<V: ?Sized> OrPinned<V> {
    /// Gives `None` for a certificate that is not pinned, and an error for one that is out of date.
    fn find<'a>(
        &self,
        der: &'a CertificateDer<'_>,
        now: UnixTime,
    ) -> Result<Option<X509Certificate<'a>>, Error> {
        if !self.pinned.iter().any(|pinned| pinned == der) {
            return Ok(None);
        }
        let (_, certificate) =
            x509_parser::parse_x509_certificate(der).map_err(|_| CertificateError::BadEncoding)?;
        let (validity, now) = (certificate.validity(), now.as_secs() as i64);
        if now < validity.not_before.timestamp() {
            return Err(CertificateError::NotValidYet.into());
        }
        if now > validity.not_after.timestamp() {
            return Err(CertificateError::Expired.into());
        }
        Ok(Some(certificate))
    }
}

/// The two traits have the same methods for the handshake's signature, and both leave them to `usual`.
macro_rules! usual_signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.usual.verify_tls12_signature(message, certificate, signature)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.usual.verify_tls13_signature(message, certificate, signature)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.usual.supported_verify_schemes()
        }
    };
}

impl ServerCertVerifier for OrPinned<dyn ServerCertVerifier> {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(certificate) = self.find(own, now)? else {
            return self.usual.verify_server_cert(own, intermediates, name, ocsp_response, now);
        };
        // rustls does not look at the common name, which is all that `openssl req -x509` gives by default.
        if !host_names(&certificate).iter().any(|host| host.eq_ignore_ascii_case(&name.to_str())) {
            rustls::client::verify_server_name(&ParsedCertificate::try_from(own)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    usual_signature_checks!();
}

impl ClientCertVerifier for OrPinned<dyn ClientCertVerifier> {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.usual.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match self.find(own, now)? {
            Some(_) => Ok(ClientCertVerified::assertion()),
            None => self.usual.verify_client_cert(own, intermediates, now),
        }
    }

    usual_signature_checks!();
}
