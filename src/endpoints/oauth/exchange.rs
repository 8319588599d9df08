//! Token exchange (RFC 8693).

use super::failure::{Failure, require};
use crate::checklist::Checklist;
use crate::endpoints::form::Form;
use crate::gateway::Gateway;
use crate::rejection::Rejection;
use crate::signing::{Pair, PairRequest, Signer};
use crate::store::{Kind, Record};
use crate::{clock, jwt};

pub const EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
pub const TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:";
/// The parameters that may be repeated (RFC 8693, 2.1).
pub const TARGETS: [&str; 2] = ["audience", "resource"];

/// Trades a JWT of an issuer with `exchange` for a pair.
pub async fn trade(
    gateway: &Gateway,
    signer: &Signer,
    form: &Form,
    scopes: Option<Vec<String>>,
) -> Result<Pair, Failure> {
    let is_one_of =
        |kind: &str, kinds: &[&str]| kind.strip_prefix(TOKEN_TYPE).is_some_and(|kind| kinds.contains(&kind));
    let token = require(form, "subject_token")?;
    if !is_one_of(require(form, "subject_token_type")?, &["jwt", "id_token", "access_token"]) {
        return Err(Failure::new(
            "invalid_request",
            "subject_token_type must be that of a jwt, an id_token or an access_token",
        ));
    }
    if form.get("actor_token").is_some()
        || form.get("requested_token_type").is_some_and(|kind| !is_one_of(kind, &["access_token", "jwt"]))
    {
        return Err(Failure::new(
            "invalid_request",
            "only an access token for the subject itself can be issued",
        ));
    }
    let ours = [signer.settings.audience.as_str(), &signer.settings.issuer];
    if TARGETS.iter().flat_map(|name| form.all(name)).any(|target| !ours.contains(&target)) {
        return Err(Failure::new("invalid_target", "tokens are issued for one audience only"));
    }
    let sources = gateway.decider.sources.jwts();
    let trading: Vec<_> =
        sources.filter_map(|source| Some((source.exchange.as_ref()?, source.verifier()))).collect();
    let (settings, verified) =
        jwt::verify_among(trading.into_iter(), token.as_bytes(), clock::now(), &mut Checklist::off()).await?;
    let subject = verified
        .claims
        .subject()
        .ok_or_else(|| Failure::new("invalid_request", "the subject_token has no sub"))?;
    let scopes = scopes.unwrap_or_else(|| settings.scopes.clone());
    if !scopes.iter().all(|scope| settings.scopes.contains(scope)) {
        return Err(Failure::new("invalid_scope", "scope is wider than what an exchange grants"));
    }
    let subject = format!("{}{subject}", settings.subject_prefix);
    let grant = PairRequest {
        subject: subject.clone(),
        // Callers are not authenticated, so the name that one gives is not put in a token.
        client_id: Some(settings.client_id.clone()),
        bound: false,
        scopes,
        claims: settings
            .claims
            .iter()
            .filter_map(|name| Some((name.clone(), verified.claims.get(name)?.clone())))
            .collect(),
        ttl: None,
    };
    let pair = signer.issue(grant).await?;
    // Anyone who has one token can repeat the exchange at will. So each subject's exchanged families are
    // capped, and its oldest ones end.
    let is_exchanged = |_, record: &Record| {
        record.kind == Kind::Family
            && record.client_id.as_ref().is_some_and(|client| **client == settings.client_id)
    };
    gateway.store.cap(&subject, settings.max_per_subject, is_exchanged).await.map_err(Rejection::from)?;
    Ok(pair)
}
