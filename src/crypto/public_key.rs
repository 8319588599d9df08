//! Keys that check signatures.
//!
//! Asymmetric keys go to aws-lc-rs directly and are parsed once. `jsonwebtoken`, which does the
//! HMACs, would parse the key again for every signature, and has no ES512.

use aws_lc_rs::signature::{self, ParsedPublicKey, RsaPublicKeyComponents};
use jsonwebtoken::DecodingKey;
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo, X509Certificate};

use super::{Algorithm, Secret};

/// What a key is, whichever file format it came in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Material {
    /// Big-endian, with no leading zeros.
    Rsa {
        n: Vec<u8>,
        e: Vec<u8>,
    },
    /// An uncompressed point, whose length tells the curve.
    Ec(Vec<u8>),
    Ed25519(Vec<u8>),
    Hmac(Secret),
}

/// A key, bound to the algorithms that it may be used with.
#[derive(Clone, Debug)]
pub struct VerifyingKey {
    pub kid: Option<String>,
    /// The one issuer that it signs for, which may hold `{tenantid}`. Entra's keys name one.
    pub issuer: Option<String>,
    material: Material,
    verifiers: Vec<(Algorithm, Verifier)>,
}

#[derive(Clone, Debug)]
enum Verifier {
    Public(ParsedPublicKey),
    Hmac(jsonwebtoken::Algorithm, DecodingKey),
}

impl VerifyingKey {
    /// Binds `material` to those of `algorithms` that fit it.
    pub fn new(kid: Option<String>, material: Material, algorithms: &[Algorithm]) -> Result<Self, String> {
        let fitting = algorithms.iter().filter(|algorithm| material.fits(**algorithm));
        let verifiers = fitting
            .map(|algorithm| Ok((*algorithm, material.verifier(*algorithm)?)))
            .collect::<Result<Vec<_>, String>>()?;
        if verifiers.is_empty() {
            return Err(format!("{} fits none of the algorithms allowed for it", material.describe()));
        }
        Ok(Self { kid, issuer: None, material, verifiers })
    }

    pub fn supports(&self, algorithm: Algorithm) -> bool {
        self.algorithms().any(|supported| supported == algorithm)
    }

    /// Checks a base64url `signature`.
    pub fn verify(&self, algorithm: Algorithm, message: &[u8], signature: &str) -> bool {
        match self.verifiers.iter().find(|(supported, _)| *supported == algorithm) {
            Some((_, Verifier::Public(key))) => {
                super::decode(signature).is_some_and(|signature| key.verify_sig(message, &signature).is_ok())
            }
            Some((_, Verifier::Hmac(algorithm, key))) => {
                jsonwebtoken::crypto::verify(signature, message, key, *algorithm).unwrap_or(false)
            }
            None => false,
        }
    }

    fn algorithms(&self) -> impl Iterator<Item = Algorithm> {
        self.verifiers.iter().map(|(algorithm, _)| *algorithm)
    }
}

impl PartialEq for VerifyingKey {
    fn eq(&self, other: &Self) -> bool {
        self.kid == other.kid
            && self.issuer == other.issuer
            && self.material == other.material
            && self.algorithms().eq(other.algorithms())
    }
}

impl Material {
    pub fn rsa(n: &[u8], e: &[u8]) -> Result<Self, String> {
        let (n, e) = (without_leading_zeros(n), without_leading_zeros(e));
        let bits = n.first().map_or(0, |first| n.len() * 8 - first.leading_zeros() as usize);
        if !(2048..=8192).contains(&bits) {
            return Err(format!("the RSA key has {bits} bits; use one of 2048 to 8192"));
        }
        Ok(Self::Rsa { n: n.to_vec(), e: e.to_vec() })
    }

    /// Reads every public key and certificate of a PEM file, or one in bare base64 DER.
    pub fn read_public(text: &str) -> Result<Vec<Self>, String> {
        const FIX: &str = "give an RSA, P-256, P-384, P-521 or Ed25519 public key as PEM or base64 DER";
        if text.contains("PRIVATE KEY-----") {
            return Err("holds a private key; give its public half (openssl pkey -pubout)".into());
        }
        let documents: Vec<_> = match pem::parse_many(text) {
            Ok(blocks) if !blocks.is_empty() => blocks.into_iter().map(pem::Pem::into_contents).collect(),
            _ => vec![super::decode_any(text).ok_or_else(|| format!("holds no key; {FIX}"))?],
        };
        documents
            .iter()
            .map(|der| Self::from_der(der).unwrap_or_else(|| Err(format!("holds no usable key; {FIX}"))))
            .collect()
    }

    pub fn fits(&self, algorithm: Algorithm) -> bool {
        use Algorithm::*;
        match self {
            Self::Rsa { .. } => matches!(algorithm, RS256 | RS384 | RS512 | PS256 | PS384 | PS512),
            Self::Ec(point) => matches!((algorithm, point.len()), (ES256, 65) | (ES384, 97) | (ES512, 133)),
            Self::Ed25519(_) => algorithm == EdDSA,
            Self::Hmac(secret) => {
                algorithm.secret_length().is_some_and(|least| secret.expose().len() >= least)
            }
        }
    }

    pub fn describe(&self) -> String {
        match self {
            Self::Rsa { .. } => "an RSA key".into(),
            Self::Ec(point) => format!("a {} key", curve_name(point)),
            Self::Ed25519(_) => "an Ed25519 key".into(),
            Self::Hmac(secret) => format!("a secret of {} bytes", secret.expose().len()),
        }
    }

    /// A certificate, a SubjectPublicKeyInfo or a PKCS#1 key; `None` if it is none of them.
    fn from_der(der: &[u8]) -> Option<Result<Self, String>> {
        let der =
            X509Certificate::from_der(der).map_or(der, |(_, cert)| cert.tbs_certificate.subject_pki.raw);
        if let Ok(key) = aws_lc_rs::rsa::PublicKey::from_der(der) {
            let parts = RsaPublicKeyComponents::<Vec<u8>>::from(&key);
            return Some(Self::rsa(&parts.n, &parts.e));
        }
        let bits = SubjectPublicKeyInfo::from_der(der).ok()?.1.subject_public_key.data.to_vec();
        let (material, algorithm): (_, &'static dyn signature::VerificationAlgorithm) = match bits.len() {
            32 => (Self::Ed25519(bits), &signature::ED25519),
            65 => (Self::Ec(bits), &signature::ECDSA_P256_SHA256_FIXED),
            97 => (Self::Ec(bits), &signature::ECDSA_P384_SHA384_FIXED),
            133 => (Self::Ec(bits), &signature::ECDSA_P521_SHA512_FIXED),
            _ => return None,
        };
        // The length alone would mistake X25519 for Ed25519, and secp256k1 for P-256.
        ParsedPublicKey::new(algorithm, der).ok().map(|_| Ok(material))
    }

    fn verifier(&self, algorithm: Algorithm) -> Result<Verifier, String> {
        let invalid = || format!("{} is not valid", self.describe());
        let parsed = match self {
            Self::Hmac(secret) => {
                let (algorithm, _) = algorithm.hmac().ok_or_else(invalid)?;
                return Ok(Verifier::Hmac(
                    algorithm,
                    DecodingKey::from_secret(secret.expose()).map_err(|_| invalid())?,
                ));
            }
            Self::Rsa { n, e } => RsaPublicKeyComponents { n, e }.to_parsed_public_key(match algorithm {
                Algorithm::RS256 => &signature::RSA_PKCS1_2048_8192_SHA256,
                Algorithm::RS384 => &signature::RSA_PKCS1_2048_8192_SHA384,
                Algorithm::RS512 => &signature::RSA_PKCS1_2048_8192_SHA512,
                Algorithm::PS256 => &signature::RSA_PSS_2048_8192_SHA256,
                Algorithm::PS384 => &signature::RSA_PSS_2048_8192_SHA384,
                _ => &signature::RSA_PSS_2048_8192_SHA512,
            }),
            Self::Ec(point) => match algorithm {
                Algorithm::ES256 => ParsedPublicKey::new(&signature::ECDSA_P256_SHA256_FIXED, point),
                Algorithm::ES384 => ParsedPublicKey::new(&signature::ECDSA_P384_SHA384_FIXED, point),
                _ => ParsedPublicKey::new(&signature::ECDSA_P521_SHA512_FIXED, point),
            },
            Self::Ed25519(key) => ParsedPublicKey::new(&signature::ED25519, key),
        };
        parsed.map(Verifier::Public).map_err(|_| invalid())
    }
}

pub(super) fn curve_name(point: &[u8]) -> &'static str {
    match point.len() {
        65 => "P-256",
        97 => "P-384",
        _ => "P-521",
    }
}

pub(super) fn without_leading_zeros(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|byte| **byte == 0).count()..]
}
