//! Reloading: what changes, what survives, and what a bad file leaves.

use std::os::unix::fs::symlink;

use rustls::version::TLS13;

use crate::support::*;

const EXPIRY: &str = "reftoken_tls_certificate_expiry_timestamp_seconds";

/// Swaps the `..data` link of a mounted Secret, as the kubelet does.
fn mount(setup: &Setup, version: usize, (certificate, key): (String, String)) {
    let folder = format!("..{version}");
    std::fs::create_dir(setup.path(&folder)).unwrap();
    setup.file(&format!("{folder}/tls.crt"), certificate).file(&format!("{folder}/tls.key"), key);
    symlink(&folder, setup.path("..data_tmp")).unwrap();
    std::fs::rename(setup.path("..data_tmp"), setup.path("..data")).unwrap();
    for name in ["tls.crt", "tls.key"].into_iter().filter(|_| version == 0) {
        symlink(format!("..data/{name}"), setup.path(name)).unwrap();
    }
}

#[tokio::test]
async fn the_kubelets_swaps_are_noticed_and_half_a_pair_is_not_used() {
    let (setup, authorities) = (App::start().await.setup(), [(); 3].map(|()| Authority::new()));
    mount(&setup, 0, authorities[0].issue(2100));
    let gateway = setup.start("tls: {cert: tls.crt, key: tls.key}").await;
    let serves =
        async |at: usize| gateway.get("/").tls(authorities[at].client(&TLS13, None)).try_send().await.is_ok();
    for version in [1, 2] {
        mount(&setup, version, authorities[version].issue(2101));
        eventually("the new certificate is served", async || serves(version).await).await;
    }
    assert_eq!(gateway.metric(EXPIRY).await, 4_133_980_800.0);

    let (certificate, key) = authorities[0].issue(2100);
    setup.file("..data/tls.crt", certificate);
    gateway.logged("is not the key of").await;
    assert!(serves(2).await);
    setup.file("..data/tls.key", key);
    eventually("the whole pair is served", async || serves(0).await).await;
    assert!(gateway.reload("").await && gateway.metric(EXPIRY).await.is_nan());
}

#[tokio::test]
async fn a_hundred_reloads_and_certificate_swaps_fail_no_request() {
    let (setup, authority, key) = (App::start().await.setup(), Authority::new(), Key::new("ES256", "k"));
    let provider = Provider::start(&key).await;
    let config = |number: usize| {
        format!(
            "tls: {{cert: tls.crt, key: tls.key}}\n{}\n{SIGNING}\nroutes: [{{path: /r{number}, auth: none}}]\nlog: {{access: false}}",
            provider.config("")
        )
    };
    mount(&setup, 0, authority.issue(2100));
    let gateway = setup.start(&config(0)).await;
    let (client, token) = (authority.client(&TLS13, None), key.token(json!({})));
    let reference = gateway.get("/r0").tls(client.clone()).reply("reftoken-set", "ann").await.reference();
    let own = gateway.issue(json!({ "subject": "ann" })).await;
    let request = async |number: usize| {
        let call = gateway.get("/slow").tls(client.clone()).http2(number.is_multiple_of(2));
        let call = if number < 2 {
            call.reference(&reference)
        } else {
            call.bearer(if number < 4 { &token } else { own.field("access_token") })
        };
        call.await.status
    };
    let statuses = under_load(6, request, async {
        for number in 1..=100 {
            mount(&setup, number, authority.issue(2100));
            assert!(gateway.reload(&config(number)).await);
        }
    })
    .await;
    assert!(statuses.iter().all(|status| *status == 200), "{statuses:?}");
    assert_eq!(provider.fetches(), 1, "the key set survived");
}

#[tokio::test]
async fn a_bad_reload_changes_nothing_and_a_good_one_reaches_open_connections() {
    let gateway = App::start().await.gateway("").await;
    let (request, reference) = ("HEAD / HTTP/1.1\r\nHost: a\r\n\r\n", gateway.login("ann").await);
    let (mut open, (mut socket, _)) = (
        Raw::send(&gateway.address, "").await,
        Raw::websocket(&gateway.address, &format!("Reftoken-Ref-Token: {reference}\r\n")).await,
    );
    for (config, taken, status) in
        [(format!("{GUARDED}\ntimeouts: {{idle: never}}"), false, "200"), (GUARDED.into(), true, "401")]
    {
        assert_eq!(gateway.reload(&config).await, taken);
        open.write(request).await;
        assert!(open.until("\r\n\r\n").await.contains(&format!("HTTP/1.1 {status}")));
    }
    assert!(gateway.logged("reload failed").await.contains("timeouts.idle"));
    for result in ["success", "failure"] {
        assert!(
            gateway.metric(&format!("reftoken_config_reloads_total{{result=\"{result}\"}}")).await >= 1.0
        );
    }
    assert!(gateway.knows(&reference).await);
    socket.write("alive\n").await;
    socket.until("alive\n").await;
}

#[tokio::test]
async fn no_cached_verdict_outlives_its_settings() {
    let key = Key::new("ES256", "k");
    let provider = Provider::start(&key).await;
    let gateway =
        App::start().await.gateway(&format!("{}\nclaim_headers: {{X-Who: sub}}", provider.config(""))).await;
    let token = key.token(json!({}));
    assert_eq!(gateway.get("/").bearer(&token).await.saw("x-who"), Some("ann"));
    provider.served().down = true;
    assert!(
        gateway
            .reload(&format!("{}\nclaim_headers: {{X-Who: aud}}", provider.config("jwks: {refresh: 5m}")))
            .await
    );
    assert_eq!(gateway.get("/").bearer(&token).await.saw("x-who"), Some("orders"));
    assert!(gateway.reload(&provider.config("").replace("[orders]", "[billing]")).await);
    assert_eq!(gateway.get("/").bearer(&token).await.outcome(), (401, "audience_mismatch"));
}

#[tokio::test]
async fn secret_and_key_files_reload_when_they_change() {
    let (setup, old, new, redis) = (
        App::start().await.setup(),
        Key::new("ES256", "old"),
        Key::new("ES256", "new"),
        Redis::start(&["user app on >first ~* &* +@all"]).await,
    );
    setup.file("token", "the-first-control-token").file("keys.json", old.set()).file("password", "first");
    let config = "control: {listen: '127.0.0.1:0', token: '${file:token}'}\nissuers: {idp: {audiences: any, jwks_file: keys.json}}\n";
    let gateway = setup
        .start(&format!("{config}{}", store(&redis.url(), "username: app, password: '${file:password}'")))
        .await;
    assert_eq!(gateway.get("/").bearer(&old.token(json!({}))).await.status, 200);

    redis.ask::<()>(&["ACL", "SETUSER", "app", "resetpass", ">second"]).await;
    setup.file("keys.json", new.set()).file("password", "second").file("token", CONTROL_TOKEN);
    eventually("the new token works", async || {
        gateway.control("sessions?subject=a", Value::Null).await.status != 401
    })
    .await;
    redis.ask::<()>(&["CLIENT", "KILL", "USER", "app"]).await;
    assert_eq!(gateway.get("/").bearer(&new.token(json!({}))).reply("reftoken-set", "ann").await.status, 200);
    assert_eq!(gateway.get("/").bearer(&old.token(json!({}))).await.outcome(), (401, "key_unknown"));
}

#[tokio::test]
async fn a_key_that_needs_a_restart_is_named_and_the_rest_applies() {
    let gateway = App::start().await.gateway("").await;
    let reference = gateway.login("ann").await;
    assert!(
        gateway
            .reload(&format!(
                "workers: 7\nlisten: 127.0.0.1:{}\n{GUARDED}\n{}",
                free_port(),
                store("sqlite://store.db", "")
            ))
            .await
    );
    let warnings: Vec<_> =
        gateway.log().lines().filter(|line| line.contains("needs a restart")).map(str::to_owned).collect();
    assert!(
        ["\"listen", "\"workers", "\"store"].iter().all(|key| warnings.iter().any(|line| line.contains(key))),
        "{warnings:?}"
    );
    assert_eq!((gateway.get("/").await.status, gateway.knows(&reference).await), (401, true));
}
