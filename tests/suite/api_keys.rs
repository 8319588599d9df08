//! API keys: sessions of a rule with a prefix.

use crate::support::*;

const RULES: &str = "sessions:
  user: {}
  keys: {prefix: shop, header: {name: Authorization, set_by: Reftoken-Set-Key}, cookie: false, ttl: 90d, max_ttl: 365d, keep_on_logout: true, max_per_subject: 3}
routes: [{path: /login, auth: none}, {path: /web, accept: [user]}, {path: /, accept: [keys, user]}]";

async fn create(gateway: &Gateway, name: &str) -> Reply {
    let fields = json!({ "rule": "keys", "subject": "ann", "name": name, "real_token": { "key": name } });
    let reply = gateway.control("sessions", fields).await;
    assert_eq!(reply.status, 200, "{reply:?}");
    pause(2).await;
    reply
}

async fn works(gateway: &Gateway, key: &Reply) -> bool {
    let reply = gateway.get("/").bearer(key.field("reference")).await;
    reply.outcome() != (401, "session_unknown") && reply.real_token().is_some()
}

#[tokio::test]
async fn keys_are_created_listed_capped_and_revoked() {
    on_every_store(RULES, async |a, b| {
        let session = a.login_as("ann").await;
        let keys = [
            create(a, "oldest").await,
            create(b, "ci").await,
            create(a, "idle").await,
            create(b, "Zoë").await,
        ];
        assert_eq!(
            [works(b, &keys[0]).await, works(a, &keys[1]).await, b.knows(&session).await],
            [false, true, true]
        );
        let used = b.get("/").bearer(keys[3].field("reference")).await;
        assert_eq!([used.real_token(), used.saw("authorization")], [Some(r#"{"key":"Zo\u00eb"}"#), None]);

        for query in ["subject=ann&rule=keys", "rule=keys"] {
            let listing = a.control(&format!("sessions?{query}"), Value::Null).await;
            let rows = listing.json["sessions"].as_array().unwrap().iter();
            let rows: Vec<_> = rows
                .map(|row| {
                    json!([
                        row["name"],
                        row["rule"],
                        row["last_used_at"].as_str().map(|time| time.ends_with(":00:00Z"))
                    ])
                })
                .collect();
            assert_eq!(
                json!(rows),
                json!([["Zoë", "keys", true], ["idle", "keys", null], ["ci", "keys", true]])
            );
            assert!(!listing.text().contains("shop_"));
        }

        a.get("/").bearer(keys[1].field("reference")).reply("reftoken-logout", "all").await;
        assert_eq!(
            [b.knows(&session).await, works(b, &keys[1]).await, works(b, &keys[2]).await],
            [false, true, true]
        );
        assert_eq!(a.control("revocations", json!({ "id": keys[1].field("id") })).await.json["revoked"], 1);
        assert_eq!(a.control("revocations", json!({ "subject": "ann" })).await.json["revoked"], 2);
        assert!(!works(b, &keys[2]).await);
    })
    .await;
}

#[tokio::test]
async fn a_key_has_the_documented_form_and_a_bad_checksum_costs_no_lookup() {
    let mut redis = Redis::start(&[]).await;
    let gateway = App::start()
        .await
        .gateway(&format!("{RULES}\n{}\nlog: {{bodies: 4096}}", store(&redis.url(), "")))
        .await;
    let created = gateway
        .command(&[
            "sessions",
            "create",
            "--rule",
            "keys",
            "--real-token",
            "the-real-token",
            "--subject",
            "ann",
            "--name",
            "ci",
        ])
        .await;
    let key = created.1.trim();
    assert!(
        key.len() == 54
            && key.strip_prefix("shop_").unwrap().bytes().all(|byte| byte.is_ascii_alphanumeric()),
        "{key}"
    );
    assert!(gateway.command(&["sessions", "list", "--rule", "keys"]).await.1.contains("keys  ci"));
    for value in [key.to_owned(), format!("Token {key}"), format!("ApiKey={key}")] {
        assert_eq!(gateway.get("/login").header("authorization", value).await.saw("authorization"), None);
    }
    let reply =
        gateway.get(&format!("/?again={key}")).bearer(key).header("reftoken-real-token", "forged").await;
    assert_eq!(reply.real_token(), Some("the-real-token"));
    gateway.line_of(&reply).await;
    assert!(!gateway.log().contains(key) && !gateway.log().contains("the-real-token"));

    redis.kill();
    let example =
        include_str!("../../docs/api-keys.md").split('`').find(|word| word.starts_with("shop_0")).unwrap();
    assert_eq!(gateway.get("/").bearer(example).await.outcome(), (503, "store_unavailable"));
    assert_eq!(
        gateway.get("/").bearer(&example.replacen('0', "1", 1)).await.outcome(),
        (401, "session_unknown")
    );
}

#[tokio::test]
async fn prefixes_tell_apart_what_shares_a_header_and_a_shared_real_header_is_the_identitys() {
    let key = Key::new("ES256", "k");
    let provider = Provider::start(&key).await;
    let rules = RULES.replace("user: {}", "user: {header: {name: Authorization}}\n  live: {prefix: shop_live, header: {name: Authorization, set_by: X-Live}, cookie: false}");
    let gateway = App::start()
        .await
        .gateway(&format!(
            "{}\n{}",
            rules.replace("[keys, user]", "[idp, keys, live, user]"),
            provider.config("")
        ))
        .await;
    for rule in ["user", "keys", "live"] {
        let made = gateway.control("sessions", json!({ "rule": rule, "real_token": rule })).await;
        assert_eq!(gateway.get("/").bearer(made.field("reference")).await.real_token(), Some(rule));
        assert_eq!(made.json["set_cookie"].is_string(), rule == "user");
    }
    assert_eq!(gateway.get("/").bearer(&key.token(json!({}))).await.status, 200);

    let gateway = App::start()
        .await
        .gateway(&RULES.replace("accept: [user]}", "accept: [user], auth: optional}"))
        .await;
    assert_eq!(
        gateway.get("/web").bearer(create(&gateway, "ci").await.field("reference")).await.real_token(),
        None
    );
}

#[tokio::test]
async fn a_call_that_cannot_make_a_session_names_its_field() {
    let gateway = App::start().await.gateway(RULES).await;
    for (fields, field) in [
        (json!({ "real_token": "a" }), "rule"),
        (json!({ "real_token": "a", "rule": "kyes" }), "rule"),
        (json!({ "rule": "keys" }), "real_token"),
        (json!({ "rule": "keys", "real_token": "a\r\nX: 1" }), "real_token"),
        (json!({ "rule": "keys", "real_token": "a".repeat(40_000) }), "real_token"),
        (json!({ "rule": "keys", "real_token": "a", "name": "n".repeat(201) }), "name"),
        (json!({ "rule": "keys", "real_token": "a", "ttl": 0 }), "ttl"),
    ] {
        let reply = gateway.control("sessions", fields).await;
        assert_eq!((reply.status, reply.field("field")), (400, field));
    }
    let brief = gateway.control("sessions", json!({ "rule": "keys", "real_token": "a", "ttl": 1 })).await;
    eventually("it expires", async || !works(&gateway, &brief).await).await;
}

#[tokio::test]
async fn a_key_that_is_used_moves_to_the_new_secret_and_can_still_be_revoked() {
    let (app, redis, folder) = (App::start().await, Redis::start(&[]).await, tempfile::tempdir().unwrap());
    for url in [redis.url(), format!("sqlite://{}/store.db", folder.path().display())] {
        let with = |secrets: &str| format!("{RULES}\n{}", store(&url, "").replace(SECRET, secrets));
        let old = app.gateway(&with(SECRET)).await;
        let (used, unused) = (create(&old, "used").await, create(&old, "unused").await);
        assert!(works(&old, &used).await);
        assert!(works(&app.gateway(&with(&format!("{OTHER_SECRET}', '{SECRET}"))).await, &used).await);

        let new = app.gateway(&with(OTHER_SECRET)).await;
        assert_eq!([works(&new, &used).await, works(&new, &unused).await], [true, false]);
        assert_eq!(new.control("revocations", json!({ "subject": "ann" })).await.json["revoked"], 1);
        assert!(!works(&new, &used).await);
    }
}
