//! Refreshing a provider's tokens: once, through outages, and never against a logout.

use futures_util::future::join_all;

use crate::support::*;

const ACCESS: &str = "real_token: access_token";

/// The reference of a session whose token has just expired. Its next token lasts long.
async fn expired_session(provider: &OpenId, gateway: &Gateway) -> String {
    provider.script().token_answer = json!({ "expires_in": 0.05 });
    let browser = Browser::new(gateway);
    browser.step(&browser.until("/", "callback").await).await;
    provider.script().token_answer = json!({});
    pause(60).await;
    browser.reference()
}

async fn works_again(gateway: &Gateway, reference: &str) {
    eventually("the session works again", async || gateway.get("/").cookie(reference).await.status == 200)
        .await;
}

#[tokio::test]
async fn ten_requests_on_two_replicas_make_one_call() {
    let provider = OpenId::start().await;
    on_every_store(&provider.config(ACCESS, "sessions: {user: {idle_timeout: 1h}}"), async |a, b| {
        for round in 0..17 {
            let (reference, before) = (expired_session(&provider, a).await, provider.refreshes());
            provider.script().delay = round * 3;
            let replies = join_all(
                [a, b].repeat(5).into_iter().map(|replica| replica.get("/").cookie(&reference).into_future()),
            )
            .await;
            assert!(
                replies
                    .iter()
                    .all(|reply| reply.status == 200 && reply.real_token() == replies[0].real_token())
            );
            assert_eq!(provider.refreshes(), before + 1);
        }
    })
    .await;
    assert!(!provider.script().saw_reuse);
}

#[tokio::test]
async fn new_claims_take_effect_but_a_refresh_is_no_login() {
    let provider = OpenId::start().await;
    let rest = format!("{SIGNING}\nroutes: [{{login: idp, forward: signed}}]");
    let gateway = App::start().await.gateway(&provider.config("", &rest)).await;
    provider.script().id_claims = json!({ "role": "admin", "team": 1, "auth_time": 1000, "acr": "password" });
    provider.script().token_answer = json!({ "expires_in": 1 });
    let browser = Browser::new(&gateway);
    let claims = async || payload_of(browser.visit("/").await.saw("authorization").unwrap());
    assert_eq!(claims().await["role"], "admin");

    provider.script().id_claims = json!({ "role": "guest", "acr": "mfa" });
    eventually("the role changes", async || claims().await["role"] == "guest").await;
    let new = claims().await;
    assert_eq!(
        json!([new["sub"], new["team"], new["auth_time"], new["acr"]]),
        json!(["idp:ann", null, 1000, "password"])
    );

    provider.script().token_answer = json!({ "expires_in": 0.3, "id_token": null, "refresh_token": null });
    let before = provider.refreshes();
    eventually("the old tokens are kept", async || {
        claims().await["role"] == "guest" && provider.refreshes() > before + 2
    })
    .await;
    assert_eq!(provider.calls("/authorize").len(), 1);
}

#[tokio::test]
async fn an_outage_logs_nobody_out_and_forwards_no_expired_token() {
    let provider = OpenId::start().await;
    let gateway = App::start().await.gateway(&provider.config(ACCESS, "")).await;
    let mut references = Vec::new();
    for (status, error) in
        [(500, "invalid_grant"), (429, ""), (401, "invalid_client"), (400, "invalid_scope")]
    {
        let (reference, before) = (expired_session(&provider, &gateway).await, provider.refreshes());
        provider.script().failure = Some(("/token", status, json!({ "error": error })));
        for _ in 0..10 {
            assert_eq!(gateway.get("/").cookie(&reference).await.outcome(), (503, "provider_unavailable"));
        }
        assert!(provider.refreshes() < before + 5, "it backs off");
        provider.script().failure = None;
        references.push(reference);
    }
    for reference in references {
        works_again(&gateway, &reference).await;
    }
}

#[tokio::test]
async fn a_token_that_comes_expired_is_not_forwarded_and_not_asked_for_by_every_request() {
    let provider = OpenId::start().await;
    let gateway = App::start().await.gateway(&provider.config(ACCESS, "")).await;
    let reference = expired_session(&provider, &gateway).await;
    provider.script().token_answer = json!({ "expires_in": -5 });
    for _ in 0..10 {
        assert_eq!(gateway.get("/").cookie(&reference).await.outcome(), (503, "provider_unavailable"));
    }
    assert!(provider.refreshes() < 5, "it backs off");
    provider.script().token_answer = json!({});
    works_again(&gateway, &reference).await;
}

#[tokio::test]
async fn a_session_outlasts_a_new_key_under_the_old_kid_even_if_that_cannot_be_fetched_at_first() {
    let provider = OpenId::start().await;
    let gateway = App::start().await.gateway(&provider.config(ACCESS, "")).await;
    let reference = expired_session(&provider, &gateway).await;
    provider.script().key = Key::new("ES256", "first");
    provider.script().failure = Some(("/keys", 500, json!({})));
    assert_eq!(gateway.get("/").cookie(&reference).await.status, 503);
    provider.script().failure = None;
    works_again(&gateway, &reference).await;
}

#[tokio::test]
async fn a_token_serves_until_it_expires_while_its_refresh_fails() {
    let provider = OpenId::start().await;
    let gateway = App::start().await.gateway(&provider.config(ACCESS, "")).await;
    provider.script().token_answer = json!({ "expires_in": 10 });
    let browser = Browser::logged_in(&gateway).await;
    provider.script().failure = Some(("/token", 503, json!({})));
    eventually("a refresh fails", async || {
        assert_eq!(browser.call("GET", "/").await.real_token(), Some("access-secret-0001"));
        provider.refreshes() > 0
    })
    .await;
}

#[tokio::test]
async fn a_dead_grant_another_user_or_a_lost_right_ends_the_session() {
    let provider = OpenId::start().await;
    let gateway =
        App::start().await.gateway(&provider.config("allow: {email_domains: [shop.example]}", "")).await;
    for claims in [
        Value::Null,
        json!({ "sub": "bo" }),
        json!({ "email": "ann@other.example" }),
        json!({ "aud": "other" }),
    ] {
        let reference = expired_session(&provider, &gateway).await;
        match claims {
            Value::Null => {
                provider.script().failure = Some(("/token", 400, json!({ "error": "invalid_grant" })))
            }
            claims => provider.script().id_claims = claims,
        }
        assert_eq!(gateway.get("/").cookie(&reference).await.outcome(), (401, "session_unknown"));
        assert_eq!(
            gateway.control("sessions?subject=idp:ann", Value::Null).await.json["sessions"],
            json!([])
        );
        let mut script = provider.script();
        (script.failure, script.id_claims) = (None, json!({}));
    }
}

#[tokio::test]
async fn without_a_refresh_token_a_session_lasts_as_long_as_what_the_app_gets() {
    let provider = OpenId::start().await;
    provider.script().token_answer = json!({ "expires_in": 2, "refresh_token": null });
    let app = App::start().await;
    let (by_claims, by_token) =
        (app.gateway(&provider.config("", "")).await, app.gateway(&provider.config(ACCESS, "")).await);
    let (lasting, short) =
        (Browser::logged_in(&by_claims).await.reference(), Browser::logged_in(&by_token).await.reference());
    eventually("the token expires", async || !by_token.knows(&short).await).await;
    assert!(by_claims.knows(&lasting).await);
}

#[tokio::test]
async fn a_logout_during_a_refresh_wins_and_the_new_token_is_revoked() {
    let provider = OpenId::start().await;
    let gateway = App::start().await.gateway(&provider.config(ACCESS, "")).await;
    let reference = expired_session(&provider, &gateway).await;
    provider.script().delay = 1500;
    let revoke = async {
        eventually("the refresh is under way", async || provider.refreshes() == 1).await;
        gateway.control("revocations", json!({ "subject": "idp:ann" })).await
    };
    let (reply, _) = tokio::join!(gateway.get("/").cookie(&reference).into_future(), revoke);
    assert!(reply.status == 401 && !gateway.knows(&reference).await);
    eventually("the provider is told", async || {
        provider.calls("/revoke").iter().any(|call| call["token"] == "refresh-secret-0002")
    })
    .await;
}

#[tokio::test]
async fn new_tokens_outlast_a_failed_write_a_hang_up_and_a_drain() {
    let (provider, app, redis) = (OpenId::start().await, App::start().await, Redis::start(&[]).await);
    let config = provider.config(ACCESS, &store(&redis.url(), ""));
    let (leaving, staying) = (app.gateway(&config).await, app.gateway(&config).await);
    let reference = expired_session(&provider, &leaving).await;
    provider.script().delay = 700;
    let client = Raw::send(
        &leaving.address,
        &format!("GET / HTTP/1.1\r\nHost: a\r\nCookie: reftoken={reference}\r\n\r\n"),
    )
    .await;
    eventually("the refresh is under way", async || provider.refreshes() == 1).await;
    redis.ask::<()>(&["CONFIG", "SET", "min-replicas-to-write", "1"]).await;
    drop(client);
    leaving.signal(rustix::process::Signal::TERM);
    pause(1200).await;
    redis.ask::<()>(&["CONFIG", "SET", "min-replicas-to-write", "0"]).await;
    assert!(leaving.exit().await.success());
    assert_eq!(staying.get("/").cookie(&reference).await.real_token(), Some("access-secret-0002"));
    assert_eq!(provider.refreshes(), 1);
}

#[tokio::test]
async fn a_websocket_outlives_a_refresh_and_not_its_session_and_explain_refreshes_nothing() {
    let provider = OpenId::start().await;
    let gateway = App::start()
        .await
        .gateway(&provider.config(ACCESS, &store("sqlite://store.db", "cache_ttl: 200ms")))
        .await;
    let reference = expired_session(&provider, &gateway).await;
    let cookie = format!("Cookie: reftoken={reference}");
    let (status, output) =
        gateway.setup.run(&["explain", "-c", "config.yaml", "GET", "/", "-H", &cookie]).await;
    assert!(status == 0 && output.contains("from a login at `idp`") && output.contains("is due"), "{output}");
    assert_eq!(provider.refreshes(), 0);

    provider.script().token_answer = json!({ "expires_in": 1 });
    let (mut socket, _) = Raw::websocket(&gateway.address, &format!("{cookie}\r\n")).await;
    eventually("two more refreshes", async || gateway.knows(&reference).await && provider.refreshes() > 2)
        .await;
    socket.write("still here").await;
    socket.until("still here").await;
    gateway.logout(&reference).await;
    assert_eq!(socket.rest().await, "");
}

#[tokio::test]
async fn claims_that_could_not_be_renewed_do_not_last_longer() {
    let provider = OpenId::start().await;
    let gateway = App::start().await.gateway(&provider.config("userinfo: true", "")).await;
    let reference = expired_session(&provider, &gateway).await;
    provider.script().failure = Some(("/userinfo", 500, json!({})));
    assert_eq!(gateway.get("/").cookie(&reference).await.outcome(), (503, "provider_unavailable"));
    provider.script().failure = None;
    eventually("the refresh is repeated", async || gateway.get("/").cookie(&reference).await.status == 200)
        .await;
    assert!(provider.refreshes() > 1 && !provider.script().saw_reuse);
}
