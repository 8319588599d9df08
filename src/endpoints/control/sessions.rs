//! Listing and revoking sessions and refresh families.

use serde_json::{Value, json};

use super::{Failure, Fields};
use crate::clock::timestamp;
use crate::gateway::Gateway;
use crate::signing::Ring;
use crate::store::{Id, Kind, Owner, Position};

const PAGE: usize = 25;

pub async fn list(gateway: &Gateway, fields: Fields) -> Result<Value, Failure> {
    let fields = fields.only(&["subject", "client_id", "since", "before", "cursor"])?;
    let owner = match (fields.text("subject")?, fields.text("client_id")?) {
        (Some(subject), None) => Owner::Subject(subject),
        (None, Some(client)) => Owner::Client(client),
        _ => return Err(Failure::invalid("subject", "or `client_id` must be given, and not both")),
    };
    let cursor = fields.text("cursor")?.map(|cursor| {
        let position = hex::decode(cursor).ok().and_then(|bytes| Position::from_bytes(&bytes));
        position.ok_or_else(|| Failure::invalid("cursor", "must be the `next` of an earlier answer"))
    });
    let before = fields
        .time("before")?
        .map_or(Position::END, Position::before)
        .min(cursor.transpose()?.unwrap_or(Position::END));
    let found = gateway.store.list(owner, fields.time("since")?.unwrap_or(0), before, PAGE + 1).await?;
    let sessions = found.iter().take(PAGE).map(|(position, record)| {
        json!({
            "id": position.id.to_string(),
            "kind": if record.kind == Kind::Family { "refresh" } else { "session" },
            "subject": record.subject,
            "client_id": record.client_id,
            "created_at": timestamp(record.created_at),
            "expires_at": timestamp(record.expires_at),
        })
    });
    let next = (found.len() > PAGE).then(|| hex::encode(found[PAGE - 1].0.to_bytes()));
    Ok(json!({ "sessions": sessions.collect::<Vec<_>>(), "next": next }))
}

pub async fn revoke(gateway: &Gateway, fields: Fields) -> Result<Value, Failure> {
    let fields = fields.only(&["subject", "client_id", "id"])?;
    let store = &gateway.store;
    let (by, removed) = match (fields.text("subject")?, fields.text("client_id")?, fields.text("id")?) {
        (Some(subject), None, None) => ("subject", store.revoke(Owner::Subject(subject)).await?),
        (None, Some(client), None) => ("client_id", store.revoke(Owner::Client(client)).await?),
        (None, None, Some(id)) => {
            let id = Id::parse(id)
                .ok_or_else(|| Failure::invalid("id", "must be the `id` of a listed session"))?;
            // The key ring has an id too.
            ("id", store.remove(Some(id).filter(|id| *id != Ring::record_id()).as_slice()).await?)
        }
        _ => {
            return Err(Failure::invalid(
                "subject",
                "or `client_id` or `id` must be given, and only one of them",
            ));
        }
    };
    let revoked = removed.len();
    tracing::info!(by, revoked, "sessions revoked");
    Ok(json!({ "revoked": revoked }))
}
