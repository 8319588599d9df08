//! The tokens that a provider signs for its client: ID tokens and logout tokens.

use serde_json::Value;

use crate::checklist::Checklist;
use crate::clock::{self, Millis, millis, timestamp};
use crate::crypto::sha256;
use crate::jwt::{self, Claims, LOGOUT_EVENT, Token};
use crate::rejection::{Reason, Rejection};

/// How long a logout token with no `exp` counts, from its `iat`.
const LOGOUT_LIFETIME: Millis = 5 * 60 * 1000;

pub struct IdToken {
    pub claims: Claims,
    pub expires_at: Millis,
}

/// A verified request to end sessions (OpenID Connect Back-Channel Logout).
pub struct LogoutToken {
    pub subject: Option<String>,
    /// The id of the user's session at the provider.
    pub session: Option<String>,
    /// In seconds, by the provider's clock.
    pub issued_at: u64,
    /// When it stops being accepted.
    pub accepted_until: Millis,
    pub digest: [u8; 32],
}

/// OpenID Connect Core, 3.1.3.7. The caller checks the nonce.
pub async fn verify_id_token(
    verifier: &jwt::Issuer,
    client_id: &str,
    text: &str,
) -> Result<IdToken, Rejection> {
    let (_, claims) = verify(verifier, client_id, text, true).await?;
    let expires_at = time(&claims, "exp").ok_or_else(|| malformed("expected a numeric exp"))?;
    check_unexpired(expires_at + millis(verifier.leeway()))?;
    if claims.subject().is_none() {
        return Err(malformed("expected a sub"));
    }
    if claims.get(LOGOUT_EVENT).is_some() {
        return Err(malformed("expected an ID token, received a logout token"));
    }
    // With several audiences, only `azp` says which client the token was made for.
    let party = claims.get("azp");
    if party.map_or(claims.values("aud").count() > 1, |party| party != client_id) {
        return Err(Reason::AudienceMismatch
            .because(format!("expected the azp {client_id:?}, received {}", party.unwrap_or_default())));
    }
    Ok(IdToken { claims, expires_at })
}

pub async fn verify_logout_token(
    verifier: &jwt::Issuer,
    client_id: &str,
    text: &str,
) -> Result<LogoutToken, Rejection> {
    let (token, claims) = verify(verifier, client_id, text, false).await?;
    let issued_at = time(&claims, "iat").unwrap_or_default();
    let expires_at = match claims.get("exp") {
        Some(_) => time(&claims, "exp").ok_or_else(|| malformed("expected a numeric exp"))?,
        None => issued_at + LOGOUT_LIFETIME,
    };
    let accepted_until = expires_at + millis(verifier.leeway());
    check_unexpired(accepted_until)?;
    if !claims.get(LOGOUT_EVENT).is_some_and(Value::is_object) {
        return Err(malformed("expected the back-channel logout event in events"));
    }
    if claims.get("nonce").is_some() {
        return Err(malformed("expected no nonce, since only ID tokens have one"));
    }
    let (subject, session) = (claims.subject(), claims.identifier("sid"));
    if subject.is_none() && session.is_none() {
        return Err(malformed("expected a sub or a sid"));
    }
    Ok(LogoutToken {
        subject,
        session,
        issued_at: issued_at / 1000,
        accepted_until,
        digest: sha256(&[token.signed.as_bytes()]),
    })
}

/// What both kinds must have: the issuer's name and signature, this client as an audience, and a time of issue.
async fn verify<'a>(
    verifier: &jwt::Issuer,
    client_id: &str,
    text: &'a str,
    is_from_provider: bool,
) -> Result<(Token<'a>, Claims), Rejection> {
    let (token, claims) = Token::parse(text.as_bytes()).map_err(malformed)?;
    if !verifier.is_named_in(&claims) {
        let received = claims.get("iss").unwrap_or_default();
        return Err(Reason::IssuerUnknown
            .because(format!("expected an iss among {:?}, received {received}", verifier.names())));
    }
    let check = async || verifier.check_signature(&token, &claims, clock::now(), &mut Checklist::off()).await;
    if let Err(refusal) = check().await {
        if !is_from_provider || refusal.reason == Reason::AlgorithmRefused {
            return Err(refusal);
        }
        // The provider may have only just made this key, perhaps under an old `kid`. The token came straight
        // from the provider and not from a client, so the keys may be fetched again without the cooldown.
        verifier.refresh_keys_now(&claims).await.map_err(|failure| jwt::as_outage(&refusal, &failure))?;
        check().await?;
    }
    if !claims.values("aud").any(|audience| audience == client_id) {
        let received = claims.get("aud").unwrap_or_default();
        return Err(
            Reason::AudienceMismatch.because(format!("expected {client_id:?} in aud, received {received}"))
        );
    }
    let issued_at = time(&claims, "iat").ok_or_else(|| malformed("expected a numeric iat"))?;
    let (start, latest) =
        (issued_at.max(time(&claims, "nbf").unwrap_or(0)), clock::now() + millis(verifier.leeway()));
    Checklist::off().check("iat", start <= latest, Reason::TokenNotYetValid, || {
        format!(
            "expected an iat and nbf up to {}, received {}; check the clocks",
            timestamp(latest),
            timestamp(start)
        )
    })?;
    Ok((token, claims))
}

fn check_unexpired(end: Millis) -> Result<(), Rejection> {
    if end <= clock::now() {
        return Err(Reason::TokenExpired.because(format!("the token was accepted until {}", timestamp(end))));
    }
    Ok(())
}

/// Far-off times are cut short, so that sums with them cannot overflow.
fn time(claims: &Claims, name: &str) -> Option<Millis> {
    claims.get(name)?.as_f64().map(|seconds| ((seconds * 1000.0) as Millis).min(Millis::MAX / 2))
}

fn malformed(why: &str) -> Rejection {
    Reason::TokenMalformed.because(why)
}
