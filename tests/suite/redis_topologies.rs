//! Two gateways on each way of running Redis, while it changes under them.

use crate::support::*;

/// With a cache that never expires, only the pushed invalidation can end a session on the other gateway.
async fn share_logins_and_logouts(setup: Setup, url: &str, more: &str) {
    let config = store(url, &format!("cache_ttl: 1h, {more}"));
    let (a, b) = (setup.start(&config).await, setup.start(&config).await);
    for (number, (first, second)) in [(&a, &b), (&b, &a)].into_iter().cycle().take(6).enumerate() {
        let reference = first.login_as("ann").await;
        assert!(first.knows(&reference).await && second.knows(&reference).await);
        if number < 2 {
            first.logout(&reference).await;
        } else {
            assert_eq!(first.control("revocations", json!({ "subject": "ann" })).await.json["revoked"], 1);
        }
        assert!(!first.knows(&reference).await);
        eventually("the other gateway hears of it", async || !second.knows(&reference).await).await;
    }
}

/// Reads 30 sessions through two gateways during `change`. Each answer is right or a 503, and it all heals.
async fn survives(
    config: &str,
    prepared: impl Future<Output = ()>,
    change: impl AsyncFnOnce(&Gateway, &Gateway),
) {
    let app = App::start().await;
    let gateways = [app.gateway(config).await, app.gateway(config).await];
    let mut references = Vec::new();
    for number in 0..30 {
        references.push(gateways[0].login(&format!("user {number}")).await);
    }
    prepared.await;
    let read = async |client: usize| {
        let number = fastrand::usize(..30);
        let reply = gateways[client % 2].get("/").reference(&references[number]).await;
        assert!(
            reply.outcome() == (503, "store_unavailable")
                || reply.real_token() == Some(&format!("user {number}")),
            "{reply:?}"
        );
        reply.status
    };
    under_load(4, read, async {
        change(&gateways[0], &gateways[1]).await;
        for gateway in &gateways {
            eventually("logins work again", async || {
                gateway.get("/").reply("reftoken-set", "new").await.status == 200
            })
            .await;
        }
    })
    .await;
    let fresh = gateways[0].login("afterwards").await;
    for reference in references.iter().chain([&fresh]) {
        assert!(gateways[1].knows(reference).await);
    }
}

fn on_sentinels(servers: &Sentinels) -> String {
    store(&servers.url(), &format!("cache_ttl: 0s, timeout: 2s, sentinel_password: {}", Sentinels::PASSWORD))
}

async fn is_primary(redis: &Redis) -> bool {
    // A promotion closes the connections that are open.
    redis.try_ask::<String>(&["INFO", "replication"]).await.is_ok_and(|info| info.contains("role:master"))
}

#[tokio::test]
async fn standalone_over_ipv6_in_another_database() {
    let redis = Redis::start(&[]).await;
    share_logins_and_logouts(App::start().await.setup(), &format!("redis://[::1]:{}/3", redis.port), "")
        .await;
    assert!(redis.calls("select").await > 0);
}

#[tokio::test]
async fn tls_with_a_private_ca_and_the_acl_user_of_the_manual() {
    let (setup, authority, port) = (App::start().await.setup(), Authority::new(), free_port());
    let (certificate, key) = authority.issue(2100);
    setup
        .file("redis.crt", certificate)
        .file("redis.key", key)
        .file("ca.pem", authority.pem())
        .file("other.pem", Authority::new().pem());
    let tls = format!(
        "tls-port {port}\ntls-auth-clients no\ntls-cert-file {:?}\ntls-key-file {:?}",
        setup.path("redis.crt"),
        setup.path("redis.key")
    );
    let user =
        include_str!("../../docs/stores.md").lines().find(|line| line.starts_with("user reftoken")).unwrap();
    let _redis = Redis::start(&[&tls, user, "requirepass"]).await;
    let url = format!("rediss://127.0.0.1:{port}");
    share_logins_and_logouts(setup.clone(), &url, "ca: ca.pem, username: reftoken, password: PASSWORD").await;

    for (settings, cause) in [
        ("ca: ca.pem, username: reftoken, password: wrong", "WRONGPASS"),
        ("ca: other.pem", "invalid peer certificate"),
        ("ca: ca.pem", "NOAUTH"),
    ] {
        let line = setup.start_unready(&store(&url, settings)).await.logged("waiting for the store").await;
        assert!(line.contains(cause), "{line}");
    }
}

#[tokio::test]
async fn tls_with_a_self_signed_certificate_in_each_topology() {
    let (setup, (certificate, key)) = (App::start().await.setup(), Authority::self_signed("127.0.0.1", 2100));
    setup.file("redis.crt", certificate).file("redis.key", key);
    let ports = std::cell::RefCell::new(Vec::new());
    let tls = || {
        let (port, certificate, key) = (free_port(), setup.path("redis.crt"), setup.path("redis.key"));
        ports.borrow_mut().push(port);
        format!(
            "tls-port {port}\ntls-cert-file {certificate:?}\ntls-key-file {key:?}\ntls-ca-cert-file {certificate:?}\n\
             tls-auth-clients no\ntls-replication yes\ntls-cluster yes"
        )
    };
    let port = |at: usize| ports.borrow()[at];
    let _primary = Redis::start(&[&tls()]).await;
    let _sentinel = Redis::start(&[&tls(), &format!("sentinel monitor main 127.0.0.1 {} 1", port(0))]).await;
    let _cluster = Cluster::start_with(tls).await;
    for url in [
        format!("rediss://127.0.0.1:{}", port(0)),
        format!("rediss+sentinel://127.0.0.1:{}/main", port(1)),
        format!("rediss+cluster://127.0.0.1:{}", port(2)),
    ] {
        share_logins_and_logouts(setup.clone(), &url, "ca: redis.crt").await;
    }
}

#[tokio::test]
async fn sentinel_with_one_of_them_down() {
    let mut servers = Sentinels::start().await;
    servers.sentinels[0].kill();
    share_logins_and_logouts(
        App::start().await.setup(),
        &servers.url(),
        &format!("sentinel_password: {}", Sentinels::PASSWORD),
    )
    .await;
}

#[tokio::test]
async fn cluster() {
    let cluster = Cluster::start().await;
    share_logins_and_logouts(App::start().await.setup(), &cluster.url(), "").await;
}

#[tokio::test]
async fn the_primary_dies_under_load() {
    let servers = Sentinels::start().await;
    survives(&on_sentinels(&servers), servers.replicated(), async |_, _| {
        servers.primary.signal(rustix::process::Signal::KILL);
        eventually("the replica takes over", async || is_primary(&servers.replica).await).await;
    })
    .await;
}

/// The old primary goes on answering as one for a while, without the sessions made after the switch.
#[tokio::test]
async fn a_planned_failover_under_load_loses_no_later_login() {
    let servers = Sentinels::start().await;
    survives(&on_sentinels(&servers), servers.replicated(), async |a, b| {
        let leader = &servers.sentinels[2];
        eventually("the failover starts", async || {
            leader.try_ask::<()>(&["SENTINEL", "FAILOVER", "main"]).await.is_ok()
        })
        .await;
        eventually("the switch is made", async || {
            leader.ask::<(String, u16)>(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main"]).await.1
                == servers.replica.port
        })
        .await;
        for _ in 0..10 {
            assert!(b.knows(&a.login("just after").await).await);
        }
        assert_eq!(servers.replica.keys("*:r:*").await.len(), 40);
    })
    .await;
}

#[tokio::test]
async fn cluster_slots_move_under_load() {
    let cluster = Cluster::start().await;
    survives(&store(&cluster.url(), "cache_ttl: 0s"), async {}, async |_, _| {
        let keys = cluster.0[0].keys("*").await;
        assert!(!keys.is_empty());
        for key in keys {
            if cluster.0[0].keys(&key).await.len() == 1 {
                cluster.move_slot_of(&key).await;
            }
        }
        assert!(cluster.0[0].keys("*").await.is_empty());
    })
    .await;
}

#[tokio::test]
async fn a_silent_cluster_node_costs_only_its_own_sessions() {
    let (app, cluster) = (App::start().await, Cluster::start().await);
    let gateway = app.gateway(&store(&cluster.url(), "cache_ttl: 0s, timeout: 1s")).await;
    let references = futures_util::future::join_all((0..30).map(|_| gateway.login("ann"))).await;
    let elsewhere = 30 - cluster.0[0].keys("*").await.len();
    let served = async || {
        let replies = futures_util::future::join_all(
            references.iter().map(|reference| gateway.get("/").reference(reference).into_future()),
        )
        .await;
        replies.iter().filter(|reply| reply.status != 503 && reply.real_token().unwrap() == "ann").count()
    };
    cluster.0[0].signal(rustix::process::Signal::STOP);
    for _ in 0..4 {
        assert_eq!(served().await, elsewhere);
    }
    cluster.0[0].signal(rustix::process::Signal::CONT);
    eventually("it heals", async || served().await == 30).await;
}

#[tokio::test]
async fn a_sentinel_that_is_behind_does_not_lead_back_to_the_old_primary() {
    let (old, new) = (Redis::start(&[]).await, Redis::start(&[]).await);
    let watching = async |redis: &Redis, epoch| {
        Redis::start(&[&format!(
            "sentinel monitor main 127.0.0.1 {} 2\nsentinel config-epoch main {epoch}",
            redis.port
        )])
        .await
    };
    let (behind, mut current) = (watching(&old, 1).await, watching(&new, 2).await);
    let gateway = App::start()
        .await
        .gateway(&store(
            &format!("redis+sentinel://{},{}/main", behind.address(), current.address()),
            "cache_ttl: 0s",
        ))
        .await;
    gateway.logged(r#""epoch":2"#).await;
    let reference = gateway.login("ann").await;
    current.kill();
    pause(600).await;
    assert!(gateway.knows(&reference).await && gateway.knows(&gateway.login("bob").await).await);
    assert_eq!((old.keys("*").await.len(), new.keys("*").await.len()), (0, 2));
}
