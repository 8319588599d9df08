//! Keys that sign.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self, EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair, KeyPair, RsaKeyPair};
use jsonwebtoken::EncodingKey;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;

use super::{Algorithm, Material, Secret};

/// A key and the one algorithm that it signs with.
pub struct PrivateKey {
    algorithm: Algorithm,
    material: Material,
    signer: Signer,
}

enum Signer {
    Rsa(RsaKeyPair),
    Ec(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
    Hmac(EncodingKey),
}

impl PrivateKey {
    /// A new asymmetric key as PKCS#8. An RSA key takes tens of milliseconds.
    pub fn generate(algorithm: Algorithm) -> Secret {
        let document = match (algorithm, curve(algorithm)) {
            (_, Some(curve)) => EcdsaKeyPair::generate(curve)
                .and_then(|key| key.to_pkcs8v1())
                .map(|der| Secret::new(der.as_ref())),
            (Algorithm::EdDSA, _) => Ed25519KeyPair::generate()
                .and_then(|key| key.to_pkcs8v1())
                .map(|der| Secret::new(der.as_ref())),
            _ => RsaKeyPair::generate(aws_lc_rs::rsa::KeySize::Rsa2048)
                .and_then(|key| key.as_der())
                .map(|der| Secret::new(der.as_ref())),
        };
        document.expect("key generation works")
    }

    /// Reads PKCS#8, PKCS#1 or SEC1. Signs with `preferred` if that fits, else with the key type's usual algorithm.
    pub fn from_der(der: &[u8], preferred: Option<Algorithm>) -> Result<Self, String> {
        if let Ok(key) = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der)) {
            let parts = signature::RsaPublicKeyComponents::<Vec<u8>>::from(key.public_key());
            return Self::new(Material::rsa(&parts.n, &parts.e)?, Signer::Rsa(key), preferred);
        }
        if let Some(key) = Algorithm::ALL
            .into_iter()
            .find_map(|algorithm| EcdsaKeyPair::from_private_key_der(curve(algorithm)?, der).ok())
        {
            return Self::new(Material::Ec(key.public_key().as_ref().to_vec()), Signer::Ec(key), preferred);
        }
        let key = Ed25519KeyPair::from_pkcs8(der).map_err(
            |_| "is not a usable key; give an RSA (2048 bits or more), P-256, P-384, P-521 or Ed25519 key",
        )?;
        Self::new(Material::Ed25519(key.public_key().as_ref().to_vec()), Signer::Ed25519(key), preferred)
    }

    pub fn from_secret(secret: Secret, preferred: Option<Algorithm>) -> Result<Self, String> {
        let key = EncodingKey::from_secret(secret.expose()).map_err(|_| "is empty; give 32 bytes or more")?;
        Self::new(Material::Hmac(secret), Signer::Hmac(key), preferred)
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// What verifies this key's signatures.
    pub fn material(&self) -> &Material {
        &self.material
    }

    /// The signature in base64url.
    pub fn sign(&self, message: &[u8]) -> String {
        let signature = match &self.signer {
            Signer::Rsa(key) => {
                let padding: &'static dyn signature::RsaEncoding = match self.algorithm {
                    Algorithm::RS256 => &signature::RSA_PKCS1_SHA256,
                    Algorithm::RS384 => &signature::RSA_PKCS1_SHA384,
                    Algorithm::RS512 => &signature::RSA_PKCS1_SHA512,
                    Algorithm::PS256 => &signature::RSA_PSS_SHA256,
                    Algorithm::PS384 => &signature::RSA_PSS_SHA384,
                    _ => &signature::RSA_PSS_SHA512,
                };
                let mut signature = vec![0; key.public_modulus_len()];
                key.sign(padding, &SystemRandom::new(), message, &mut signature)
                    .ok()
                    .map(|()| super::encode(signature))
            }
            Signer::Ec(key) => key.sign(&SystemRandom::new(), message).ok().map(super::encode),
            Signer::Ed25519(key) => Some(super::encode(key.sign(message))),
            Signer::Hmac(key) => self
                .algorithm
                .hmac()
                .and_then(|(algorithm, _)| jsonwebtoken::crypto::sign(message, key, algorithm).ok()),
        };
        signature.expect("a key that loaded can sign")
    }

    fn new(material: Material, signer: Signer, preferred: Option<Algorithm>) -> Result<Self, String> {
        let algorithm =
            preferred.into_iter().chain(Algorithm::ALL).find(|algorithm| material.fits(*algorithm));
        let algorithm = algorithm
            .ok_or_else(|| format!("{} is too short; give 32 bytes or more", material.describe()))?;
        Ok(Self { algorithm, material, signer })
    }
}

/// The private key of a PEM file, in any of the three usual containers.
pub fn read_private_pem(text: &str) -> Result<PrivateKeyDer<'static>, String> {
    if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err("is encrypted; decrypt it with `openssl pkey -in KEY -out plain.pem`".into());
    }
    PrivateKeyDer::from_pem_slice(text.as_bytes())
        .map_err(|_| "holds no private key; give one as PEM (PKCS#8, PKCS#1 or SEC1)".into())
}

fn curve(algorithm: Algorithm) -> Option<&'static EcdsaSigningAlgorithm> {
    match algorithm {
        Algorithm::ES256 => Some(&signature::ECDSA_P256_SHA256_FIXED_SIGNING),
        Algorithm::ES384 => Some(&signature::ECDSA_P384_SHA384_FIXED_SIGNING),
        Algorithm::ES512 => Some(&signature::ECDSA_P521_SHA512_FIXED_SIGNING),
        _ => None,
    }
}
