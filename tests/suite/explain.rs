//! `reftoken explain`.

use crate::support::*;

async fn explain(setup: &Setup, method: &str, path: &str, headers: &[&str]) -> (i32, String) {
    let headers = headers.iter().flat_map(|header| ["-H", header]);
    setup
        .run(
            &["explain", "--config", "config.yaml", method, path]
                .into_iter()
                .chain(headers)
                .collect::<Vec<_>>(),
        )
        .await
}

#[tokio::test]
async fn it_agrees_with_the_gateway_and_says_why() {
    let key = Key::new("ES256", "k");
    let provider = Provider::start(&key).await;
    let routes = "claim_headers: {X-User: sub}\nroutes: [{name: admin, path: /admin, require: {claims: {role: [admin]}}}]";
    let gateway = App::start().await.gateway(&format!("{}\n{routes}", provider.config(""))).await;
    for (path, changes, expected) in [
        (
            "/admin",
            json!({ "role": "admin" }),
            &["admin (routes[0])", "ok    signature", "x-user: ann", "authorization: Bearer [masked]"][..],
        ),
        (
            "/admin",
            json!({ "role": "guest" }),
            &[r#"FAIL  claim       expected one of ["admin"] in role, received "guest""#],
        ),
        (
            "/",
            json!({ "aud": "billing" }),
            &["no route matches", r#"expected one of ["orders"] in aud, received "billing""#],
        ),
        ("/", json!({ "exp": 86_400 }), &["FAIL  exp", "received 1970-01-02T00:00:00Z"]),
        ("/x/../admin", json!({}), &["FAIL  route"]),
    ] {
        let token = key.token(changes);
        let (code, output) = explain(
            &gateway.setup,
            "GET",
            path,
            &[&format!("Authorization: Bearer {token}"), "X-User: forged"],
        )
        .await;
        let reply = gateway.get(path).bearer(&token).await;
        let verdict = if reply.status == 200 {
            "Forwarded to".into()
        } else {
            format!("Refused: {} {}", reply.status, reply.outcome().1)
        };
        assert_eq!(code, i32::from(reply.status != 200));
        assert!(expected.iter().all(|text| output.contains(text)) && output.contains(&verdict), "{output}");
        assert!(!output.contains(token.split('.').nth(1).unwrap()) && !output.contains("forged"), "{output}");
    }
    let without_kid = key.sign(&json!({ "alg": "ES256" }), &claims(json!({})).to_string());
    let header = format!("Authorization: Bearer {without_kid}");
    let (code, output) = explain(&gateway.setup, "GET", "/", &[&header]).await;
    assert!(code == 0 && output.contains("the token has no kid"), "{output}");
}

#[tokio::test]
async fn it_reads_a_shared_store_and_changes_nothing() {
    let (app, redis) = (App::start().await, Redis::start(&[]).await);
    let config = format!("{GUARDED}\nsessions: {{user: {{idle_timeout: 1h}}}}\n{}", store(&redis.url(), ""));
    let reference = app.gateway(&config).await.login("the-real-token").await;
    // Under these settings a request would extend the session, and the gateway would store a key ring.
    let setup = app.setup();
    setup.configure(&format!("{}\n{SIGNING}", config.replace("1h", "2h")));
    let before = (redis.calls("eval").await, app.received().len());
    let (code, output) =
        explain(&setup, "GET", "/", &[&format!("Cookie: theme=dark; reftoken={reference}")]).await;
    assert!(code == 0 && output.contains("reftoken-real-token: [masked] (14 bytes)"), "{output}");
    assert!(!output.contains("the-real-token") && !output.contains(&reference));
    assert_eq!((redis.calls("eval").await, app.received().len()), before);

    setup.configure(&format!("{GUARDED}\n{}", store("sqlite://store.db", "")));
    assert!(
        explain(&setup, "GET", "/", &[&format!("Cookie: reftoken={reference}")])
            .await
            .1
            .contains("401 session_unknown")
    );
    assert!(!setup.path("store.db").exists());
    setup.configure(GUARDED);
    assert!(
        explain(&setup, "GET", "/", &[&format!("Cookie: reftoken={reference}")])
            .await
            .1
            .contains("Note: the store is memory://")
    );
}
