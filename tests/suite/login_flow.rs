//! A browser's way to its provider and back, with tabs, back buttons and hostile links.

use crate::support::*;

async fn start(login: &str, rest: &str) -> (OpenId, Gateway) {
    let provider = OpenId::start().await;
    let gateway = App::start().await.gateway(&provider.config(login, rest)).await;
    (provider, gateway)
}

#[tokio::test]
async fn a_navigation_logs_in_and_the_app_gets_claims_and_no_cookie_of_ours() {
    let rest = "claim_headers: {X-User: sub}\nroutes: [{login: idp, require: {scopes: [email]}}]\nlog: {level: trace, bodies: 4096}";
    let (provider, gateway) = start("params: {prompt: select_account}", rest).await;
    provider.script().id_claims = json!({ "name": "Zoë 😀" });
    let browser = Browser::new(&gateway);
    let reply = browser.visit("/orders?page=2&q=a%20b").await;
    assert_eq!(
        (reply.field("target"), reply.saw("x-user"), reply.saw("cookie")),
        ("/orders?page=2&q=a%20b", Some("ann"), None)
    );
    let claims: Value = serde_json::from_str(reply.real_token().unwrap()).unwrap();
    assert!(
        reply.real_token().unwrap().is_ascii() && claims["name"] == "Zoë 😀" && claims["nonce"].is_null()
    );

    let (request, redemption) = (&provider.calls("/authorize")[0], &provider.calls("/token")[0]);
    assert_eq!(
        [&request["redirect_uri"], &request["prompt"]],
        ["http://shop.test/.reftoken/callback", "select_account"]
    );
    assert_eq!(
        redemption["authorization"], "Basic c2hvcDphJTJCYiUyRmMlMjVkJTNBZStm",
        "shop:a%2Bb%2Fc%25d%3Ae+f"
    );
    let me = browser.call("GET", "/.reftoken/me").await;
    assert_eq!((me.field("subject"), &me.json["claims"]), ("idp:ann", &claims));
    assert_eq!(gateway.get("/.reftoken/me").await.outcome(), (401, "token_missing"));
    assert_eq!(gateway.metric(r#"reftoken_logins_total{issuer="idp",result="success"}"#).await, 1.0);

    gateway.line_of(&me).await;
    for secret in [
        "-secret-",
        &request["state"],
        &request["nonce"],
        &redemption["code_verifier"],
        &browser.reference(),
        "eyJ",
    ] {
        assert!(!gateway.log().contains(secret) && !me.text().contains(secret), "{secret}");
    }
}

#[tokio::test]
async fn only_a_tabs_navigation_starts_a_login_and_strangers_store_nothing() {
    let redis = Redis::start(&[]).await;
    let (provider, gateway) = start("", &store(&redis.url(), "")).await;
    for headers in [
        &[("sec-fetch-mode", "cors")][..],
        &[("sec-fetch-mode", "same-origin"), ("sec-fetch-dest", "empty")],
        &[("sec-fetch-mode", "no-cors"), ("sec-fetch-dest", "image")],
        &[("sec-fetch-mode", "navigate"), ("sec-fetch-dest", "iframe")],
        &[("sec-fetch-mode", "navigate"), ("sec-purpose", "prefetch;prerender")],
    ] {
        for path in ["/", "/.reftoken/login"] {
            let reply = gateway.get(path).headers(headers).await;
            assert_eq!((reply.status, reply.header("set-cookie")), (401, None), "{path} {headers:?}");
        }
    }
    let reply = gateway.get("/").header("accept", "text/html").await;
    assert_eq!(
        (reply.status, reply.field("login_url")),
        (401, "http://shop.test/.reftoken/login?issuer=idp")
    );

    let browser = Browser::new(&gateway);
    let callback = browser.until("/", "callback").await;
    let reply = browser.step(&callback.replace("code-secret", "made-up")).await;
    assert!(reply.status == 400 && reply.text().contains("login_failed"));
    provider.script().failure = Some(("/token", 429, json!({})));
    assert_eq!(browser.step(&callback).await.status, 503);
    assert_eq!((provider.calls("/token").len(), redis.keys("*").await.len()), (2, 0));
}

#[tokio::test]
async fn tabs_land_on_their_own_urls_and_cookies_stay_bounded() {
    let (_provider, gateway) = start("", "").await;
    let (browser, mut callbacks) = (Browser::new(&gateway), Vec::new());
    for tab in 0..100 {
        // Each tab starts before any cookie has arrived, so some overwrite each other's.
        let early = Browser::new(&gateway);
        callbacks.push(early.until(&format!("/tab/{tab}"), "callback").await);
        browser.cookies.borrow_mut().extend(early.cookies.take());
    }
    assert!(browser.cookies.borrow().len() <= 16);
    for tab in [57, 0, 99, 3] {
        assert_eq!(browser.visit(&callbacks[tab]).await.field("target"), format!("/tab/{tab}"));
    }

    let patient = Browser::new(&gateway);
    for _ in 0..20 {
        patient.until("/", "authorize").await;
    }
    assert_eq!(patient.cookies.borrow().len(), 1);
}

#[tokio::test]
async fn a_login_never_leads_to_another_origin() {
    let (provider, gateway) = start("", "").await;
    let long = format!("/{}", "a".repeat(5000));
    for target in [
        "//x",
        "/\\x",
        "/\t/x",
        "https://shop.test@x",
        "@x",
        "/%2Fx",
        "/\r\nX: 1",
        "/.reftoken/logout",
        &long,
    ] {
        let (browser, target) =
            (Browser::new(&gateway), form_urlencoded::byte_serialize(target.as_bytes()).collect::<String>());
        let callback = browser.until(&format!("/.reftoken/login?return_to={target}"), "callback").await;
        assert_eq!(
            browser.step(&callback).await.header("location"),
            Some("http://shop.test/"),
            "{target:.20}"
        );
    }
    let forged = gateway
        .get("/.reftoken/login")
        .headers(&[("host", "evil.test"), ("x-forwarded-host", "evil.test")])
        .await;
    let location = forged.header("location").unwrap();
    assert!(location.starts_with(&provider.url) && parameter(location, "redirect_uri").starts_with(SHOP));
}

#[tokio::test]
async fn a_code_is_redeemed_once_whatever_the_back_button_does() {
    let (provider, gateway) = start("", "").await;
    let browser = Browser::new(&gateway);
    let at_provider = browser.until("/a", "authorize").await;
    let callback = browser.until(&at_provider, "callback").await;
    let (first, second) = tokio::join!(browser.visit(&callback), browser.visit(&callback));
    assert_eq!([first.field("target"), second.field("target")], ["/a", "/a"]);
    for url in [&callback, &at_provider] {
        assert_eq!(browser.visit(url).await.field("target"), "/a");
    }
    browser.keep_cookies(browser.call("POST", "/.reftoken/logout").await);
    assert_eq!(browser.visit(&callback).await.field("target"), "/a", "by one restart");
    assert!(!provider.script().saw_reuse);
}

#[tokio::test]
async fn a_callback_that_is_not_this_logins_makes_no_call_and_no_session() {
    let (provider, gateway) = start("", "").await;
    let (browser, victim) = (Browser::new(&gateway), Browser::new(&gateway));
    let callback = browser.until("/", "callback").await;
    assert!(victim.step(&callback).await.header("location").unwrap().starts_with(&provider.url));
    for (spoilt, shown) in [
        (callback.replace("&iss=", "&other="), "Try again"),
        (format!("{callback}.evil.test"), "Try again"),
        (callback.replace("state=", "state=A"), "not that of a login"),
        (format!("{callback}&code=second"), "not that of a login"),
        (callback.replace("callback?", "callback/other?"), "not that of a login"),
        (format!("{callback}&error=access_denied&error_description=%3Cb%3E%7Bcode%7D"), "&lt;b&gt;{code}"),
    ] {
        let reply = browser.step(&spoilt).await;
        assert!(reply.status == 400 && reply.text().contains(shown), "{reply:?}");
        assert!(reply.header("content-security-policy").unwrap().contains("frame-ancestors 'none'"));
        assert_eq!(reply.header("cache-control"), Some("no-store"));
    }
    let spoofed = victim.step(&format!("{callback}&error=Call+555-0100")).await;
    assert!(spoofed.status == 400 && !spoofed.text().contains("555-0100"), "{spoofed:?}");
    assert!(
        provider.calls("/token").is_empty() && !browser.has_session_cookie() && !victim.has_session_cookie()
    );
}

#[tokio::test]
async fn a_cookie_that_never_sticks_ends_on_a_page_after_two_tries() {
    for dropped in ["reftoken", "reftoken-login"] {
        let (provider, gateway) = start("", "").await;
        let browser = Browser::new(&gateway);
        let mut reply = browser.step("/").await;
        while let Some(next) = reply.header("location") {
            browser.cookies.borrow_mut().retain(|name, _| {
                name != "reftoken" && (dropped == "reftoken" || !name.starts_with(dropped))
            });
            reply = browser.step(next).await;
            assert!(provider.calls("/authorize").len() <= 2);
        }
        assert!(
            reply.status == 400 && reply.text().contains("did not keep this site&#39;s cookie"),
            "{reply:?}"
        );
    }
}

#[tokio::test]
async fn a_posted_answer_becomes_a_get_and_a_strict_cookie_ends_on_a_page() {
    let (_provider, gateway) =
        start("params: {response_mode: form_post}", "sessions: {user: {cookie: {same_site: strict}}}").await;
    let browser = Browser::new(&gateway);
    let callback = browser.until("/a?b='c", "callback").await;
    let fields = ["code", "state", "iss"].map(|name| (name, parameter(&callback, name)));
    let posted = gateway
        .post("/.reftoken/callback")
        .form(&fields.each_ref().map(|(name, value)| (*name, value.as_str())))
        .await;
    assert_eq!((posted.status, posted.header("location")), (303, Some(callback.as_str())));
    let page = browser.step(&callback).await;
    assert!(
        page.status == 200 && page.text().contains(r#"content="0;url=http://shop.test/a?b=%27c""#),
        "{page:?}"
    );
    assert!(browser.has_session_cookie());
}

#[tokio::test]
async fn a_step_up_is_tried_once_and_replaces_the_session() {
    let routes = "routes: [{path: /pay, login: idp, require: {acr: [mfa], auth_age: 10m}}, {login: idp}]";
    let (provider, gateway) = start("", routes).await;
    let browser = Browser::logged_in(&gateway).await;
    let (weak, refused) = (browser.reference(), browser.call("GET", "/pay").await);
    assert_eq!(refused.outcome(), (401, "insufficient_user_authentication"));
    assert!(refused.header("www-authenticate").unwrap().ends_with(r#"acr_values="mfa", max_age="600""#));

    for claims in [
        json!({}),
        json!({ "acr": "mfa", "auth_time": now() - 700 }),
        json!({ "acr": "mfa", "auth_time": null }),
    ] {
        provider.script().id_claims = claims;
        assert_eq!((browser.visit("/pay").await.status, browser.reference()), (403, weak.clone()));
    }
    provider.script().id_claims = json!({ "acr": "mfa" });
    assert_eq!(browser.visit("/pay").await.status, 200);
    let requests = provider.calls("/authorize");
    assert_eq!((requests.len(), &*requests[4]["acr_values"], &*requests[4]["max_age"]), (5, "mfa", "600"));
    assert!(!gateway.knows(&weak).await);
}

#[tokio::test]
async fn several_providers_give_a_choice_and_their_answers_cannot_be_swapped() {
    let (staff, guests) = (OpenId::start().await, OpenId::start().await);
    let entries =
        [staff.entry("login: {allow: any}"), guests.entry("login: {allow: any, own_callback: true}")];
    let config = format!("public_url: {SHOP}\nissuers: {{staff: {}, guests: {}}}", entries[0], entries[1]);
    let gateway = App::start().await.gateway(&config).await;
    let browser = Browser::new(&gateway);
    let choice = browser.visit("/a").await.text();
    assert!(
        choice.contains("?issuer=staff&amp;return_to=%2Fa") && choice.contains(">guests</a>"),
        "{choice}"
    );
    assert_eq!(browser.step("/.reftoken/login?issuer=other").await.status, 400);

    let callback = browser.until("/.reftoken/login?issuer=guests", "callback/guests").await;
    assert_eq!(browser.step(&callback.replace("callback/guests", "callback")).await.status, 400);
    browser.visit(&callback).await;
    assert_eq!(browser.call("GET", "/.reftoken/me").await.field("subject"), "guests:ann");
    assert!(staff.calls("/token").is_empty());
}

#[tokio::test]
async fn sessions_are_served_while_the_provider_is_down_at_start() {
    let (provider, app, redis) = (OpenId::start().await, App::start().await, Redis::start(&[]).await);
    let config = provider.config("", &store(&redis.url(), ""));
    let earlier = app.gateway(&config).await;
    let reference = Browser::logged_in(&earlier).await.reference();
    provider.script().failure = Some(("/", 500, json!({})));
    let gateway = app.gateway(&config).await;
    assert!(gateway.knows(&reference).await);
    assert_eq!(gateway.get("/.reftoken/login").await.outcome(), (503, "provider_unavailable"));
    provider.script().failure = None;
    eventually("logins work", async || Browser::new(&gateway).visit("/").await.status == 200).await;
}

#[tokio::test]
async fn check_names_what_a_login_lacks() {
    let setup = Setup::new("http://127.0.0.1:1");
    let with = |issuer: &str, rest: &str| {
        format!("issuers: {{idp: {{issuer: 'https://idp.example', {issuer}}}}}\n{rest}")
    };
    let (url, client) = ("public_url: https://shop.example", "client: {id: a, secret: b}");
    let usual = format!("{client}, login: {{allow: any}}");
    for (config, expected) in [
        (with(&usual, ""), "public_url: is missing"),
        (with(&usual, "public_url: https://shop.example/app"), "with no path"),
        (with("login: {allow: any}", url), "issuers.idp.client: is missing"),
        (with("client: {id: a}, login: {allow: any}", url), "one of secret, key_file and assertion_file"),
        (with(&format!("{client}, login: {{}}"), url), "login.allow: is missing"),
        (with(&format!("{client}, login: {{allow: {{}}}}"), url), "has no condition"),
        (with(&format!("{client}, login: {{allow: true}}"), url), "or `any`"),
        (with(&format!("{client}, login: {{allow: {{email_domains: '*'}}}}"), url), "not a whole domain"),
        (
            with(&format!("{client}, login: {{allow: any, params: {{state: x}}}}"), url),
            "is set by the gateway",
        ),
        (with(&usual, &format!("{url}\nsessions: {{user: {{cookie: false}}}}")), "a login needs a cookie"),
        (
            with(&usual, &format!("{url}\nsessions: {{user: {{cookie: {{domain: other.example}}}}}}")),
            "cannot set a cookie",
        ),
        (with(&usual, &format!("{url}\nroutes: [{{login: ipd}}]")), "is not an issuer with `login`"),
        (with(&usual, &format!("{url}\nroutes: [{{accept: [idp]}}]")), "accepts no token"),
    ] {
        let (status, output) = setup.check(&config).await;
        assert!(status == 2 && output.contains(expected), "{config}\n{output}");
    }
    let (status, output) = setup.check(&with(&usual, "public_url: http://shop.example")).await;
    assert!(status == 0 && output.contains("browsers drop a Secure cookie"), "{output}");
}

#[tokio::test]
async fn a_stale_cookie_of_another_rule_and_a_cap_do_not_spoil_a_login() {
    let rules =
        "sessions: {user: {max_per_subject: 2}, old: {header: false, cookie: {name: old, set_by: X-Old}}}";
    let (_provider, gateway) =
        start("session: user", &format!("{rules}\nroutes: [{{login: idp, accept: [old, user]}}]")).await;
    let (first, second) = (Browser::logged_in(&gateway).await, Browser::new(&gateway));
    second.cookies.borrow_mut().insert("old".into(), "A".repeat(43));
    for url in ["/", "/.reftoken/login"] {
        assert_eq!(second.visit(url).await.status, 200);
    }
    assert!(gateway.knows(&first.reference()).await);
}

#[tokio::test]
async fn a_cookie_of_another_rule_does_not_make_a_step_up_loop() {
    let rules = "sessions: {user: {}, app: {header: false, cookie: {name: app, set_by: X-App}}}";
    let routes =
        "routes: [{path: /open, auth: none}, {login: idp, accept: [app, user], require: {acr: [mfa]}}]";
    let (provider, gateway) = start("session: user", &format!("{rules}\n{routes}")).await;
    provider.script().id_claims = json!({ "acr": "mfa" });
    let browser = Browser::new(&gateway);
    browser.keep_cookies(browser.call("GET", "/open").reply("x-app", r#"{"sub":"ann"}"#).await);
    assert!(browser.cookies.borrow().contains_key("app"));
    assert_eq!((browser.visit("/").await.status, provider.calls("/token").len()), (200, 1));
}

#[tokio::test]
async fn a_custom_page_can_link_to_the_login_that_failed() {
    let (provider, setup) = (OpenId::start().await, App::start().await.setup());
    setup.file("error.html", "{code} {login_url}");
    let config = provider.config("allow: {claims: {team: [red]}}", "error_page: error.html");
    let gateway = setup.start(&config).await;
    assert_eq!(
        Browser::new(&gateway).visit("/orders").await.text(),
        format!("login_not_allowed {SHOP}/.reftoken/login?issuer=idp&amp;return_to=%2Forders")
    );
}
