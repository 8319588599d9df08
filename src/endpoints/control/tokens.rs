//! Token pairs, links and the key ring.

use http::StatusCode;
use serde_json::{Value, json};

use super::{Failure, Fields};
use crate::clock::timestamp;
use crate::gateway::Gateway;
use crate::signing::{PairRequest, Signer};

pub async fn issue(gateway: &Gateway, fields: Fields) -> Result<Value, Failure> {
    let fields = fields.only(&["subject", "client_id", "scope", "claims", "ttl"])?;
    let claims = fields
        .json("claims")?
        .map(|claims| claims.as_object().ok_or_else(|| Failure::invalid("claims", "must be an object")));
    let client_id = fields.text("client_id")?.map(str::to_owned);
    let grant = PairRequest {
        subject: fields.required("subject")?.to_owned(),
        bound: client_id.is_some(),
        client_id,
        scopes: fields.scopes()?,
        claims: claims.transpose()?.cloned().unwrap_or_default(),
        ttl: fields.ttl()?,
    };
    Ok(signer(gateway)?.issue(grant).await?.to_json())
}

pub async fn create_link(gateway: &Gateway, fields: Fields) -> Result<Value, Failure> {
    let fields = fields.only(&["purpose", "subject", "data", "ttl"])?;
    let data = fields.json("data")?.unwrap_or_default();
    let (token, expires_at) =
        gateway.links.create(purpose(&fields)?, fields.required("subject")?, data, fields.ttl()?).await?;
    Ok(json!({ "token": token, "expires_at": timestamp(expires_at) }))
}

pub async fn redeem_link(gateway: &Gateway, fields: Fields) -> Result<Value, Failure> {
    let fields = fields.only(&["purpose", "token"])?;
    let (subject, data) = gateway.links.redeem(purpose(&fields)?, fields.required("token")?).await?;
    Ok(json!({ "subject": subject, "data": data }))
}

pub async fn keys(
    gateway: &Gateway,
    method: &str,
    action: Option<(&str, &str)>,
    fields: Fields,
) -> Result<Value, Failure> {
    fields.only(&[])?;
    let ring = &signer(gateway)?.ring;
    let view = match action {
        None if method == "POST" => return Ok(json!({ "kid": ring.add().await? })),
        None => ring.fresh_view().await?,
        Some((kid, "promote")) => ring.promote(kid).await?,
        Some((kid, "demote")) => ring.demote(kid).await?,
        Some((kid, _)) => ring.retire(kid).await?,
    };
    Ok(view.describe())
}

fn signer(gateway: &Gateway) -> Result<&Signer, Failure> {
    gateway.signer.as_deref().ok_or_else(|| {
        Failure::new(StatusCode::CONFLICT, "signing_off", "add `signing` to the configuration")
    })
}

fn purpose(fields: &Fields) -> Result<&str, Failure> {
    let purpose = Some(fields.required("purpose")?)
        .filter(|purpose| purpose.len() <= 128 && !purpose.contains(char::is_control));
    purpose.ok_or_else(|| Failure::invalid("purpose", "must be up to 128 bytes, with no control characters"))
}
