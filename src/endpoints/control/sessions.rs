//! Creating, listing and revoking sessions and refresh families.

use serde_json::{Value, json};

use super::{Failure, Fields};
use crate::clock::timestamp;
use crate::gateway::Gateway;
use crate::session::Sessions;
use crate::signing::Ring;
use crate::store::{Details, Id, Kind, Owner, Position};
use crate::text::{ascii_json, suggest};

const PAGE: usize = 25;
const MAX_NAME: usize = 200;

pub async fn create(gateway: &Gateway, fields: Fields) -> Result<Value, Failure> {
    let fields = fields.only(&["real_token", "rule", "subject", "name", "ttl"])?;
    let sessions = rule(gateway, fields.text("rule")?)?;
    let (real_token, subject, name) = (real_token(&fields)?, fields.text("subject")?, fields.text("name")?);
    let limit = gateway.config.limits.token_size.0;
    for (field, text, limit) in [
        ("real_token", Some(real_token.as_str()), limit),
        ("subject", subject, limit),
        ("name", name, MAX_NAME),
    ] {
        if text.is_some_and(|text| text.len() > limit) {
            return Err(Failure::invalid(field, format!("is longer than {limit} bytes")));
        }
    }
    let ttl = fields.ttl()?.map_or(sessions.rule.ttl, |ttl| ttl.min(sessions.rule.max_ttl));
    let mut record = Sessions::record_for(real_token.as_bytes(), subject.map(str::to_owned), ttl);
    record.details = name.map(|name| Details { name: Some(name.to_owned()), ..Details::default() }.into());
    let expires_at = timestamp(record.expires_at);
    let reference = sessions.create(record).await?;
    let mut answer = json!({ "id": sessions.id(reference.as_bytes()).to_string(), "reference": reference, "expires_at": expires_at });
    if let Some(cookie) = sessions.set_cookie(&reference, ttl) {
        answer["set_cookie"] = cookie.to_str().unwrap_or_default().into();
    }
    Ok(answer)
}

pub async fn list(gateway: &Gateway, fields: Fields) -> Result<Value, Failure> {
    let fields = fields.only(&["subject", "client_id", "since", "before", "cursor", "rule"])?;
    let wanted_rule = fields
        .text("rule")?
        .map(|name| rule(gateway, Some(name)))
        .transpose()?
        .map(|sessions| &sessions.rule);
    let owner = match (fields.text("subject")?, fields.text("client_id")?) {
        (Some(subject), None) => Owner::Subject(subject),
        (None, Some(client)) => Owner::Client(client),
        (None, None) if let Some(rule) = wanted_rule.filter(|rule| rule.prefix.is_some()) => {
            Owner::Rule(&rule.name)
        }
        _ => {
            return Err(Failure::invalid(
                "subject",
                "or `client_id` must be given, and not both; `rule` alone lists only API keys",
            ));
        }
    };
    let cursor = fields.text("cursor")?.map(|cursor| {
        let position = hex::decode(cursor).ok().and_then(|bytes| Position::from_bytes(&bytes));
        position.ok_or_else(|| Failure::invalid("cursor", "must be the `next` of an earlier answer"))
    });
    let before = fields
        .time("before")?
        .map_or(Position::END, Position::before)
        .min(cursor.transpose()?.unwrap_or(Position::END));
    let is_wanted =
        |record: &crate::store::Record| wanted_rule.is_none_or(|rule| record.rule() == Some(&rule.name));
    let found = gateway
        .store
        .list_where(owner, fields.time("since")?.unwrap_or(0), before, PAGE + 1, is_wanted)
        .await?;
    let sessions = found.iter().take(PAGE).map(|(position, record)| {
        let details = record.details.as_deref();
        let mut entry = json!({
            "id": position.id.to_string(),
            "kind": if record.kind == Kind::Family { "refresh" } else { "session" },
            "subject": record.subject,
            "client_id": record.client_id,
            "created_at": timestamp(record.created_at),
            "expires_at": timestamp(record.expires_at),
            "rule": record.rule(),
            "name": details.and_then(|details| details.name.as_ref()),
        });
        if let Some(key) = details.filter(|details| details.is_key) {
            entry["last_used_at"] = key.last_used_at.map(timestamp).into();
        }
        entry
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
            // The key ring's record has an id too, and must not be removable through this call.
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

/// The rule with this name, or without a name the only one.
fn rule<'a>(gateway: &'a Gateway, name: Option<&str>) -> Result<&'a Sessions, Failure> {
    let all: Vec<_> = gateway.decider.sources.sessions().map(|source| &source.sessions).collect();
    let names: Vec<_> = all.iter().map(|sessions| sessions.rule.name.as_str()).collect();
    match (name, &all[..]) {
        (_, []) => {
            Err(Failure::invalid("rule", "cannot be met, because the configuration has no session rule"))
        }
        (None, [only]) => Ok(only),
        (None, _) => Err(Failure::invalid("rule", format!("is missing; use one of: {}", names.join(", ")))),
        (Some(name), _) => {
            let found = all.iter().copied().find(|sessions| sessions.rule.name == name);
            found.ok_or_else(|| {
                Failure::invalid("rule", format!("is not a session rule; {}", suggest(name, &names)))
            })
        }
    }
}

/// Reads `real_token`. The app gets it in a header, so it must be a valid header value.
fn real_token(fields: &Fields) -> Result<String, Failure> {
    match fields.json("real_token")? {
        Some(Value::Object(object)) => Ok(ascii_json(object)),
        Some(Value::String(text))
            if !text.is_empty() && text.trim() == text && !text.contains(char::is_control) =>
        {
            Ok(text.clone())
        }
        Some(_) => Err(Failure::invalid(
            "real_token",
            "must be an object, or text on one line with no space at either end",
        )),
        None => Err(Failure::invalid("real_token", "is missing")),
    }
}
