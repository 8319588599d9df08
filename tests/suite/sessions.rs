//! Reference tokens: login, use, lifetime and logout.

use crate::support::*;

const TWO_RULES: &str = "
sessions:
  user: {}
  cart:
    real_header: X-Cart
    header: {name: X-Cart-Ref, set_by: X-Set-Cart}
    cookie: {name: cart, set_by: X-Set-Cart-Cookie}
    logout_header: X-Drop-Cart
routes: [{path: /login, auth: none}, {path: /, accept: [user]}]";

#[tokio::test]
async fn a_header_session_from_login_to_logout() {
    let app = App::start().await;
    let gateway = app
        .setup()
        .launch(&[
            "serve",
            "--upstream",
            &app.url,
            "--listen",
            "127.0.0.1:0",
            "--admin-listen",
            "127.0.0.1:0",
        ])
        .await;
    let login = gateway
        .post("/login")
        .reply("reftoken-set", "Zoë's token")
        .reply("cache-control", "public")
        .reply("cdn-cache-control", "max-age=60")
        .header("answer-status", "302")
        .await;
    let reference = login.reference();
    assert_eq!(
        (
            login.status,
            login.header("cache-control"),
            login.header("cdn-cache-control"),
            login.header("set-cookie")
        ),
        (302, Some("no-store"), None, None)
    );
    assert!(
        reference.len() == 43
            && reference.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    );
    assert_ne!(gateway.login("Zoë's token").await, reference);

    assert_eq!(gateway.get("/").reference(&reference).await.real_token(), Some("Zoë's token"));
    gateway.logout(&reference).await;
    let after = gateway.get("/").reference(&reference).await;
    assert_eq!((after.real_token(), after.saw("reftoken-error")), (None, Some("session_unknown")));
    assert_eq!(gateway.get("/").await.saw("reftoken-error"), None);
}

#[tokio::test]
async fn an_empty_login_is_ignored_and_both_carriers_get_their_own_reference() {
    let gateway = App::start().await.gateway("sessions: {user: {token_length: 20}}").await;
    let empty = gateway.get("/").reply("reftoken-set", "").reply("reftoken-set-cookie", "").await;
    assert_eq!(
        ["reftoken-ref-token", "set-cookie", "reftoken-set"].map(|name| empty.header(name)),
        [None; 3]
    );
    let both =
        gateway.get("/").reply("reftoken-set", "by header").reply("reftoken-set-cookie", "by cookie").await;
    assert_eq!(both.reference().len(), 27);
    assert_eq!(gateway.get("/").cookie(&both.cookie()).await.real_token(), Some("by cookie"));
    assert_eq!(
        gateway.get("/").cookie(&both.cookie()).reference(&both.reference()).await.real_token(),
        Some("by header")
    );
    assert_eq!(
        gateway.get("/").cookie(&both.cookie()).reference(&"x".repeat(27)).await.real_token(),
        None,
        "the header decides"
    );

    gateway.get("/").cookie(&both.cookie()).reference(&both.reference()).reply("reftoken-logout", "").await;
    assert!(!gateway.knows(&both.reference()).await && !gateway.knows(&both.cookie()).await);
}

#[tokio::test]
async fn logout_comes_before_login_in_one_response() {
    let gateway = App::start().await.gateway("").await;
    let (old, elsewhere) = (gateway.login_as("ann").await, gateway.login_as("ann").await);
    let reply = gateway
        .get("/")
        .cookie(&old)
        .reply("reftoken-logout", "all")
        .reply("reftoken-set-cookie", r#"{"sub":"ann"}"#)
        .await;
    assert_eq!(reply.headers.get_all("set-cookie").iter().count(), 1);
    assert_eq!(
        [gateway.knows(&old).await, gateway.knows(&elsewhere).await, gateway.knows(&reply.cookie()).await],
        [false, false, true]
    );
}

#[tokio::test]
async fn logout_works_on_a_route_that_reads_no_credential() {
    let gateway =
        App::start().await.gateway("routes: [{path: /logout, auth: none}, {path: /, auth: optional}]").await;
    let reference = gateway.login("ann").await;
    assert_eq!(gateway.logout(&reference).await.real_token(), None);
    assert!(!gateway.knows(&reference).await);
}

#[tokio::test]
async fn the_app_sets_the_lifetime_within_the_cap() {
    let gateway = App::start().await.gateway("sessions: {user: {ttl: 1h, max_ttl: 1d}}").await;
    for (asked, seconds) in [
        ("90", 90),
        ("15m", 900),
        ("59.5", 60),
        ("30d", 86_400),
        ("99999999999999", 86_400),
        ("0", 3600),
        ("-5", 3600),
        ("soon", 3600),
    ] {
        let reply = gateway.get("/").reply("reftoken-set-cookie", "ann").reply("reftoken-ttl", asked).await;
        assert!(
            reply.header("set-cookie").unwrap().ends_with(&format!("Max-Age={seconds}")),
            "{asked}: {reply:?}"
        );
    }
    gateway.logged("zero or unreadable").await;
}

#[tokio::test]
async fn a_session_ends_with_its_lifetime_however_much_it_is_used() {
    on_every_store("", async |a, b| {
        let reference =
            a.get("/").reply("reftoken-set", "ann").reply("reftoken-ttl", "300ms").await.reference();
        eventually("the session ends", async || !b.knows(&reference).await).await;
    })
    .await;
}

#[tokio::test]
async fn use_on_any_replica_keeps_a_session_from_going_idle() {
    on_every_store("sessions: {user: {idle_timeout: 2s}}", async |a, b| {
        let (used, unused) = (a.login("used").await, a.login("unused").await);
        for _ in 0..12 {
            assert!(b.knows(&used).await);
            pause(200).await;
        }
        assert_eq!((a.knows(&used).await, a.knows(&unused).await), (true, false));
    })
    .await;
}

#[tokio::test]
async fn logout_all_ends_one_subjects_sessions_and_families() {
    on_every_store(SIGNING, async |a, b| {
        let by_header = a
            .get("/")
            .reply("reftoken-set", r#"{"sub":"other"}"#)
            .reply("reftoken-subject", "42")
            .await
            .reference();
        let in_jwt = a.login(&Key::hmac("HS256", b"any").token(json!({ "sub": "42" }))).await;
        let (as_number, bystander) = (a.login(r#"{"sub":42}"#).await, a.login_as("other").await);
        let pair = a.issue(json!({ "subject": "42" })).await;
        b.get("/").reference(&by_header).reply("reftoken-logout", "all").await;
        assert_eq!(
            [
                a.knows(&by_header).await,
                a.knows(&in_jwt).await,
                a.knows(&as_number).await,
                a.knows(&bystander).await
            ],
            [false, false, false, true]
        );
        assert_eq!(a.refresh(pair.field("refresh_token"), &[]).await.outcome(), (400, "invalid_grant"));

        // After a password reset there is no session, and the app says whose to end.
        b.get("/").reply("reftoken-logout", "all").reply("reftoken-subject", "other").await;
        assert!(!a.knows(&bystander).await);
    })
    .await;
}

#[tokio::test]
async fn a_rule_that_is_not_accepted_is_translated_but_identifies_nobody() {
    let gateway = App::start().await.gateway(TWO_RULES).await;
    let (user, cart) = (
        gateway.login("ann").await,
        gateway.get("/login").reply("x-set-cart-cookie", "3 apples").await.cookie(),
    );
    let with_cart = || gateway.get("/").header("cookie", format!("cart={cart}"));
    assert_eq!(with_cart().await.outcome(), (401, "token_missing"));
    let both = with_cart().reference(&user).header("x-cart", "forged").await;
    assert_eq!(
        (both.real_token(), both.saw("x-cart"), both.saw("cookie")),
        (Some("ann"), Some("3 apples"), None)
    );

    assert_eq!(gateway.get("/").reference(&cart).await.outcome(), (401, "session_unknown"));
    assert_eq!(gateway.get("/").reference(&user).header("x-cart-ref", &user).await.saw("x-cart"), None);
    with_cart().reference(&user).reply("x-drop-cart", "1").await;
    let after = with_cart().reference(&user).await;
    assert_eq!((after.real_token(), after.saw("x-cart")), (Some("ann"), None));
}

#[tokio::test]
async fn authorization_can_carry_both_the_reference_and_the_real_token() {
    let key = Key::new("ES256", "k");
    let provider = Provider::start(&key).await;
    let rule = "sessions: {user: {real_header: Authorization, header: {name: Authorization}, cookie: false}}";
    let gateway = App::start().await.gateway(&[rule, GUARDED, &provider.config("")].join("\n")).await;
    let login = gateway.get("/login").reply("reftoken-set", "real").await;
    assert_eq!(
        gateway
            .get("/")
            .header("authorization", login.header("authorization").unwrap())
            .await
            .saw("authorization"),
        Some("Bearer real")
    );
    assert_eq!(gateway.get("/").bearer(&key.token(json!({}))).await.status, 200);
    assert_eq!(gateway.get("/").bearer("real").await.outcome(), (401, "session_unknown"));
    assert_eq!(gateway.get("/login").header("authorization", "Basic eDp5").await.saw("authorization"), None);
}

#[tokio::test]
async fn two_credentials_in_one_place_are_ambiguous() {
    let gateway = App::start().await.gateway("").await;
    let reference = gateway.login("ann").await;
    assert_eq!(
        gateway.get("/").reference(&reference).reference(&reference).await.outcome(),
        (400, "ambiguous_credentials")
    );
    assert_eq!(gateway.get("/").bearer("a").bearer("b").await.outcome(), (400, "ambiguous_credentials"));
}

#[tokio::test]
async fn a_full_store_refuses_logins_and_keeps_every_session() {
    let gateway = App::start().await.gateway("store: {max_memory: 8KiB}").await;
    let mut references = Vec::new();
    let refusal = loop {
        let reply = gateway.get("/").reply("reftoken-set", "x".repeat(500)).await;
        if reply.status != 200 || references.len() > 16 {
            break reply;
        }
        references.push(reply.reference());
    };
    assert_eq!(refusal.outcome(), (503, "store_full"));
    for reference in &references {
        assert!(gateway.knows(reference).await);
    }
    gateway.logout(&references[0]).await;
    gateway.get("/").reply("reftoken-set", "x".repeat(500)).reply("reftoken-ttl", "10ms").await.reference();
    pause(20).await;
    gateway.login(&"x".repeat(500)).await;
}

#[tokio::test]
async fn a_reference_under_the_wrong_scheme_does_not_reach_the_app() {
    let gateway = App::start().await.gateway("sessions: {user: {header: {name: Authorization}}}").await;
    let reference = gateway
        .get("/")
        .reply("reftoken-set", "ann")
        .await
        .header("authorization")
        .unwrap()
        .replace("Bearer ", "");
    for (value, passes) in [
        (reference.clone(), false),
        (format!("Token {reference}"), false),
        ("Basic eDp5".into(), true),
        ("Token short".into(), true),
    ] {
        assert_eq!(
            gateway.get("/").header("authorization", &value).await.saw("authorization").is_some(),
            passes,
            "{value}"
        );
    }
}

#[tokio::test]
async fn a_real_token_keeps_its_subject_however_the_app_wrote_it() {
    let gateway = App::start().await.gateway("").await;
    let neighbour = gateway.login(r#"{"sub":110169484474386276335}"#).await;
    for (token, subject) in [
        (&b"{\"sub\":\"Zo\xEB\"}"[..], "Zoë"),
        (br#"{"sub":"\ud83d\ude00","name":"cut \ud83d","path":"\\ud83d"}"#, "😀"),
        (br#"{"sub":110169484474386276334}"#, "110169484474386276334"),
    ] {
        gateway.get("/").reply("reftoken-set", token).await;
        assert_eq!(
            gateway.control("revocations", json!({ "subject": subject })).await.json["revoked"],
            1,
            "{subject}"
        );
    }
    assert!(gateway.knows(&neighbour).await);
}
