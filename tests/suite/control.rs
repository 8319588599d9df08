//! The control API: who may call it, sessions, passwords, and bad input.

use crate::support::*;

#[tokio::test]
async fn every_call_needs_the_token() {
    let gateway = App::start().await.gateway(SIGNING).await;
    for path in ["/v1/keys", "/v1/backup", "/v1/sessions?subject=a", "/nothing"] {
        let call = || Call::new(&gateway.control, "GET", path);
        for call in [
            call(),
            call().bearer(""),
            call().bearer(&CONTROL_TOKEN[1..]),
            call().bearer(&format!("{CONTROL_TOKEN}x")),
            call().header("authorization", CONTROL_TOKEN),
        ] {
            let reply = call.await;
            assert_eq!(
                (reply.outcome(), reply.header("www-authenticate")),
                ((401, "unauthorized"), Some("Bearer"))
            );
        }
    }
    assert_eq!(gateway.control("nothing", Value::Null).await.status, 404);
    assert_eq!(gateway.control("tokens", Value::Null).await.header("allow"), Some("POST"));
    assert_eq!(gateway.admin("/v1/keys").bearer(CONTROL_TOKEN).await.status, 404);
}

#[tokio::test]
async fn sessions_are_listed_by_page_and_revoked_by_id_client_and_subject() {
    on_every_store(SIGNING, async |a, b| {
        let mut references = Vec::new();
        for _ in 0..27 {
            references.push(a.login_as("zoë & co").await);
            pause(2).await;
        }
        let pair = a.issue(json!({ "subject": "zoë & co", "client_id": "phone" })).await;
        a.control("links", json!({ "purpose": "reset", "subject": "zoë & co" })).await;
        let list = async |more: &str| {
            b.control(&format!("sessions?subject=zo%C3%AB+%26+co{more}"), Value::Null).await.json
        };
        let first = list("").await;
        let second = list(&format!("&cursor={}", first["next"].as_str().unwrap())).await;
        let length = |page: &Value| page["sessions"].as_array().unwrap().len();
        assert_eq!((length(&first), length(&second), &second["next"]), (25, 3, &Value::Null));
        let newest = &first["sessions"][0];
        assert_eq!(
            json!([newest["kind"], newest["subject"], newest["client_id"], first["sessions"][1]["kind"]]),
            json!(["refresh", "zoë & co", "phone", "session"])
        );
        assert_eq!(
            [
                length(&list("&since=2999-01-01T00:00:00Z").await),
                length(&list("&before=1000").await),
                length(&list("&since=1000").await)
            ],
            [0, 0, 25]
        );

        let revoke = async |body| b.control("revocations", body).await.json["revoked"].clone();
        let oldest = json!({ "id": second["sessions"][2]["id"] });
        assert_eq!([revoke(oldest.clone()).await, revoke(oldest).await], [1, 0]);
        assert_eq!((a.knows(&references[0]).await, a.knows(&references[1]).await), (false, true));
        assert_eq!(revoke(json!({ "client_id": "phone" })).await, 1);
        assert_eq!(
            a.get("/").bearer(pair.field("access_token")).await.saw("reftoken-error"),
            Some("token_revoked")
        );
        assert_eq!(revoke(json!({ "subject": "zoë & co" })).await, 26);
        assert_eq!(length(&list("").await), 0);
    })
    .await;
}

#[tokio::test]
async fn the_command_line_lists_and_revokes() {
    let port = free_port();
    let gateway = App::start()
        .await
        .gateway(&format!("control: {{listen: '127.0.0.1:{port}', token: {CONTROL_TOKEN}}}"))
        .await;
    let subject = "ann\u{1b}[2J";
    for _ in 0..30 {
        gateway.login_as(subject).await;
    }
    let (code, table) = gateway.command(&["sessions", "list", "--subject", subject]).await;
    assert!(
        code == 0 && table.starts_with("ID ") && table.lines().count() == 31 && !table.contains('\u{1b}'),
        "{table}"
    );
    let listed: Value =
        serde_json::from_str(&gateway.command(&["sessions", "list", "--subject", subject, "--json"]).await.1)
            .unwrap();
    assert_eq!(
        gateway
            .command(&["sessions", "revoke", "--id", listed["sessions"][29]["id"].as_str().unwrap()])
            .await,
        (0, "revoked 1\n".into())
    );
    assert_eq!(
        gateway.setup.run(&["sessions", "revoke", "--subject", subject, "-c", "config.yaml"]).await,
        (0, "revoked 29\n".into())
    );
    let (code, output) = gateway.command(&["keys", "list"]).await;
    assert!(code == 1 && output.contains("signing_off"), "{output}");
}

#[tokio::test]
async fn bad_input_names_its_field() {
    let gateway = App::start().await.gateway(SIGNING).await;
    let deep = (0..40).fold(json!(1), |inner, _| json!({ "a": inner }));
    for (path, body, field) in [
        ("sessions", Value::Null, "subject"),
        ("sessions?subject=a&cursor=x", Value::Null, "cursor"),
        ("sessions?subject=a&since=yesterday", Value::Null, "since"),
        ("revocations", json!({}), "subject"),
        ("revocations", json!({ "subject": "a", "client_id": "b" }), "subject"),
        ("revocations", json!({ "id": "x" }), "id"),
        ("tokens", json!({ "subject": "" }), "subject"),
        ("tokens", json!({ "subject": 7 }), "subject"),
        ("tokens", json!({ "subject": "a", "scopes": "x" }), "scopes"),
        ("tokens", json!({ "subject": "a", "scope": ["a b"] }), "scope"),
        ("tokens", json!({ "subject": "a", "ttl": 0 }), "ttl"),
        ("tokens", json!({ "subject": "a", "ttl": "31d" }), "ttl"),
        ("tokens", json!({ "subject": "a", "claims": [] }), "claims"),
        ("tokens", json!({ "subject": "a", "claims": { "exp": 1 } }), "claims"),
        ("tokens", json!({ "subject": "a", "claims": deep }), "claims"),
        ("tokens", json!({ "subject": "a", "claims": { "a": "x".repeat(40_000) } }), "claims"),
        ("links", json!({ "subject": "a" }), "purpose"),
        ("links", json!({ "subject": "a", "purpose": "other" }), "ttl"),
        ("links/redeem", json!({ "purpose": "reset" }), "token"),
        ("passwords/hash", json!({ "password": 1 }), "password"),
        ("passwords/verify", json!({ "password": "a", "hash": "$2b$12$abcdefghijklmnopqrstuv" }), "hash"),
    ] {
        let reply = gateway.control(path, body).await;
        assert_eq!(
            (reply.outcome(), reply.field("field"), reply.header("content-type")),
            ((400, "invalid_request"), field, Some("application/problem+json")),
            "{path}"
        );
    }
    assert_eq!(gateway.control("tokens", json!({})).body("{").await.outcome(), (400, "invalid_request"));
    assert_eq!(
        gateway.control("tokens", json!({ "subject": "x".repeat(70_000) })).await.outcome(),
        (413, "body_too_large")
    );
    let endless = futures_util::stream::repeat_with(|| hyper::body::Frame::data(" ".repeat(4096).into()));
    assert_eq!(
        gateway
            .control("tokens", json!({}))
            .frames(futures_util::StreamExt::take(endless, 20))
            .await
            .outcome(),
        (413, "body_too_large")
    );
}

#[tokio::test]
async fn passwords_hash_and_verify_and_an_absurd_hash_is_refused() {
    let gateway = App::start().await.gateway("").await;
    let hash = async || {
        gateway.control("passwords/hash", json!({ "password": "pässword" })).await.field("hash").to_owned()
    };
    let verify = async |password: &str, hash: &str| {
        gateway.control("passwords/verify", json!({ "password": password, "hash": hash })).await
    };
    let ours = hash().await;
    assert!(ours.starts_with("$argon2id$v=19$m=19456,t=2,p=1$") && ours != hash().await);
    for respelt in [ours.clone(), format!("argon2{ours}"), ours.replace("t=2,p=1", "p=1,t=2")] {
        assert_eq!(
            [&verify("pässword", &respelt).await.json, &verify("", &respelt).await.json],
            [&json!({ "valid": true }), &json!({ "valid": false })]
        );
    }
    for absurd in ["m=4000000000,t=2,p=1", "m=19456,t=4000000000,p=1", "m=19456,t=2,p=1000"] {
        assert_eq!(
            verify("pässword", &ours.replace("m=19456,t=2,p=1", absurd)).await.outcome(),
            (400, "invalid_request")
        );
    }
    assert!(!gateway.log().contains("pässword"));
}
