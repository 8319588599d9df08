//! A mistake that would make logins fail in silence gets a warning that names its fix.

use crate::support::*;

#[tokio::test]
async fn check_warns_of_a_login_that_cannot_work_and_still_passes() {
    let setup = Setup::new("http://127.0.0.1:1");
    for (config, warning) in [
        ("routes: [{path: /admin, redirect: /login}]".to_owned(), "{path: /login, auth: optional}"),
        ("routes: [{path: /}]".to_owned(), "nobody can log in"),
        (store("sqlite://missing/store.db", ""), "does not exist; create it"),
    ] {
        let (status, output) = setup.check(&config).await;
        assert!(status == 0 && output.contains(warning), "{config}: {output}");
    }
    let (status, output) =
        setup.check("routes: [{path: /login, auth: none}, {path: /, redirect: /login}]").await;
    assert!(status == 0 && !output.contains("warning"), "{output}");

    let gateway = setup.start("routes: [{path: /admin, redirect: /login}]").await;
    gateway.logged("/login needs a login itself").await;
}

#[tokio::test]
async fn a_refusal_names_the_real_fix() {
    let setup = Setup::new("http://127.0.0.1:1");
    for (config, fix) in [
        ("sessions: {ttl: 12h}", "sessions: {user: {ttl: ...}}"),
        ("sessions: {cookie: {name: a}}", "sessions: {user: {cookie: ...}}"),
        ("issuers: {issuer: 'https://a.example'}", "issuers: {idp: {issuer: ...}}"),
        ("routes: [{path: '/users/:id/admin'}]", "put these requirements on all of `/users`"),
        ("routes: [{path: '/users/{id}/avatar', auth: none}]", "`/users` would open everything below it"),
        ("routes: [{path: '/static/*', auth: none}]", "write `/static`"),
    ] {
        let (status, output) = setup.check(config).await;
        assert!(status != 0 && output.contains(fix), "{config}: {output}");
    }
}

#[tokio::test]
async fn an_apps_mistake_is_logged_once() {
    let gateway = App::start().await.gateway("sessions: {user: {cookie: {secure: true}}}").await;
    for _ in 0..3 {
        gateway.get("/").reply("reftoken-setcookie", "ann").await;
        gateway.get("/").reply("reftoken-set-cookie", "ann").await;
    }
    gateway.line_of(&gateway.get("/").await).await;
    assert!(gateway.logged("no session rule reads").await.contains("reftoken-set-cookie"));
    assert!(gateway.logged("Secure cookie").await.contains("cookie.secure: false"));
    assert_eq!(
        ["no session rule reads", "Secure cookie"].map(|text| gateway.log().matches(text).count()),
        [1, 1]
    );
}

#[tokio::test]
async fn a_claim_mismatch_is_logged_with_what_was_received() {
    let routes = "routes: [{path: /login, auth: none}, {require: {claims: {role: [admin]}}}]";
    let gateway = App::start().await.gateway(routes).await;
    let reply = gateway.get("/").reference(&gateway.login(r#"{"role":"gu\nest"}"#).await).await;
    let line = gateway.line_of(&reply).await;
    let detail = line["detail"].as_str().unwrap();
    assert!(detail.contains("admin") && detail.contains(r"gu\nest"), "{line}");
    assert!(!reply.text().contains("est\""), "the client learns neither");
}

#[tokio::test]
async fn check_warns_of_a_path_pattern_and_of_an_apps_login_behind_another_proxy() {
    let setup = Setup::new("http://127.0.0.1:1");
    for (config, warning) in [
        ("routes: [{path: '/users/[id]/admin'}]", "routes[0].path: looks like a pattern"),
        ("routes: [{path: '/users/(.+)'}]", "routes[0].path: looks like a pattern"),
    ] {
        let (code, output) = setup.check(config).await;
        assert!(code == 0 && output.contains(warning), "{output}");
    }
    assert!(!setup.check("routes: [{path: /odata/$metadata}]").await.1.contains("pattern"));

    setup.file("config.yaml", "upstream: http://127.0.0.1:1\ndecision: {proxy: nginx}");
    assert!(setup.run(&["check", "--config", "config.yaml"]).await.1.contains("cannot log anyone in"));
}
