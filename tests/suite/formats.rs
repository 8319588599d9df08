//! What earlier versions stored must open in this one. The files in `tests/fixtures` never change.

use crate::support::*;

const CONFIG: &str = "signing: {issuer: 'https://orders.example', audience: orders, rotate_every: 36000d, refresh_grace: 36000d}";

async fn opens_whole(gateway: &Gateway, held: &Value) {
    let text = |name: &str| held[name].as_str().unwrap();
    assert_eq!(
        gateway.get("/").reference(text("reference")).await.real_token(),
        Some(r#"{"sub":"Zoë","role":"admin"}"#)
    );
    assert_eq!(gateway.get("/.well-known/jwks.json").await.json, held["jwks"]);
    assert!(gateway.get("/").bearer(text("access_token")).await.saw("authorization").is_some());
    assert_eq!(
        gateway.refresh(text("used_refresh_token"), &[]).await.field("access_token"),
        text("access_token")
    );
    let token = payload_of(gateway.refresh(text("refresh_token"), &[]).await.field("access_token"));
    assert_eq!(
        json!([token["sub"], token["client_id"], token["scope"], token["org"]]),
        json!(["Zoë", "phone", "read write", { "id": 7 }])
    );
    let link = gateway.control("links/redeem", json!({ "purpose": "invite", "token": text("link") })).await;
    assert_eq!(link.json, json!({ "subject": "Zoë", "data": { "team": 3 } }));
    assert_eq!(
        gateway.control("sessions?client_id=phone", Value::Null).await.json["sessions"][0]["kind"],
        "refresh"
    );
    assert_eq!(gateway.control("revocations", json!({ "subject": "Zoë" })).await.json["revoked"], 2);
}

#[tokio::test]
async fn version_1_opens_from_sqlite() {
    let fixture: Value = serde_json::from_str(include_str!("../fixtures/format-1.json")).unwrap();
    let setup = App::start().await.setup();
    rusqlite::Connection::open(setup.path("store.db"))
        .unwrap()
        .execute_batch(include_str!("../fixtures/format-1.sql"))
        .unwrap();
    opens_whole(
        &setup.start(&format!("{CONFIG}\n{}", store("sqlite://store.db", ""))).await,
        &fixture["sqlite"],
    )
    .await;
}

#[tokio::test]
async fn version_1_opens_from_redis() {
    let fixture: Value = serde_json::from_str(include_str!("../fixtures/format-1.json")).unwrap();
    let redis = Redis::start(&[]).await;
    // The last word of each command is in hex.
    for command in fixture["redis"]["commands"].as_array().unwrap() {
        let mut words: Vec<_> =
            command.as_str().unwrap().split(' ').map(|word| word.as_bytes().to_vec()).collect();
        let value = hex::decode(words.pop().unwrap()).unwrap();
        redis.try_ask::<()>((words, value)).await.unwrap();
    }
    opens_whole(
        &App::start().await.gateway(&format!("{CONFIG}\n{}", store(&redis.url(), ""))).await,
        &fixture["redis"],
    )
    .await;
}
