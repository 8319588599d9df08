//! The cache in front of Redis, and Redis misbehaving.

use futures_util::future::join_all;

use crate::support::*;

const GET: Flow = Flow::HoldAfter("\r\nGET\r\n");

/// A gateway that reaches Redis through the relay, and one that reaches it directly.
async fn relayed(settings: &str) -> (Redis, Relay, Gateway, Gateway) {
    let (app, redis) = (App::start().await, Redis::start(&[]).await);
    let relay = Relay::start(redis.address()).await;
    let config = |url: &str| format!("log: {{level: debug}}\n{}", store(url, settings));
    let (gateway, direct) =
        (app.gateway(&config(&relay.url)).await, app.gateway(&config(&redis.url())).await);
    gateway.logged("subscribed to").await;
    (redis, relay, gateway, direct)
}

#[tokio::test]
async fn concurrent_lookups_make_one_call_and_a_hit_makes_none() {
    let (redis, relay, gateway, direct) = relayed("cache_ttl: 1h").await;
    let (reference, before) = (direct.login("ann").await, redis.calls("get").await);
    relay.set(GET);
    let release = async {
        eventually("all are waiting", async || {
            gateway.metric(r#"reftoken_cache_requests_total{cache="store",result="miss"}"#).await == 20.0
        })
        .await;
        relay.set(Flow::Open);
    };
    assert_eq!(tokio::join!(join_all((0..20).map(|_| gateway.knows(&reference))), release).0, [true; 20]);
    assert!(gateway.knows(&reference).await);
    assert_eq!(redis.calls("get").await - before, 1);
}

#[tokio::test]
async fn a_read_that_races_a_revocation_is_not_cached() {
    let (_redis, relay, gateway, direct) = relayed("cache_ttl: 1h").await;
    let (raced, marker) = (direct.login("ann").await, direct.login("marker").await);
    assert!(gateway.knows(&marker).await);
    relay.set(GET);
    let revoke = async {
        relay.holding().await;
        direct.logout(&raced).await;
        direct.logout(&marker).await;
        // Announcements keep their order, so a miss on the marker shows that both have arrived.
        let misses =
            async || gateway.metric(r#"reftoken_cache_requests_total{cache="store",result="miss"}"#).await;
        eventually("the announcements arrive", async || {
            let _ = tokio::time::timeout(std::time::Duration::from_millis(50), gateway.knows(&marker)).await;
            misses().await > 2.0
        })
        .await;
        relay.set(Flow::Open);
    };
    assert!(tokio::join!(gateway.knows(&raced), revoke).0, "the read began before the logout");
    assert!(!gateway.knows(&raced).await);
}

#[tokio::test]
async fn a_lost_announcement_costs_at_most_the_cache_time() {
    for (cache_ttl, relink) in [("300ms", false), ("1h", true)] {
        let (redis, _relay, gateway, direct) = relayed(&format!("cache_ttl: {cache_ttl}")).await;
        let reference = direct.login("ann").await;
        assert!(gateway.knows(&reference).await);
        redis.ask::<()>(&["ACL", "SETUSER", "default", "-publish"]).await;
        assert_eq!(direct.logout(&reference).await.status, 200);
        if relink {
            assert!(gateway.knows(&reference).await);
            redis.ask::<()>(&["CLIENT", "KILL", "TYPE", "pubsub"]).await;
        }
        eventually("the logout holds", async || !gateway.knows(&reference).await).await;
    }
}

#[tokio::test]
async fn the_reply_to_a_client_that_left_goes_to_nobody_else() {
    let (_redis, relay, gateway, direct) = relayed("cache_ttl: 1h").await;
    let (ann, bob) = (direct.login("ann").await, direct.login("bob").await);
    relay.set(GET);
    let leaving = Raw::send(
        &gateway.address,
        &format!("GET / HTTP/1.1\r\nHost: a\r\nReftoken-Ref-Token: {ann}\r\n\r\n"),
    )
    .await;
    relay.holding().await;
    drop(leaving);
    gateway.logged(r#""status":499"#).await;
    let release = async {
        pause(100).await;
        relay.set(Flow::Open);
    };
    assert_eq!(
        tokio::join!(gateway.get("/").reference(&bob).into_future(), release).0.real_token(),
        Some("bob")
    );
    assert_eq!(gateway.get("/").reference(&ann).await.real_token(), Some("ann"));
}

#[tokio::test]
async fn the_gateway_starts_before_redis_and_heals_after_each_restart() {
    let mut redis = Redis::stopped(&["appendonly yes", "appendfsync always"]);
    let gateway = App::start().await.setup().start_unready(&store(&redis.url(), "cache_ttl: 0s")).await;
    assert!(gateway.logged("waiting for the store").await.contains("refused"));
    assert_eq!(gateway.admin("/readyz").await.text(), "waiting for the store\n");
    redis.restart().await;
    gateway.ready().await;
    let reference = gateway.login("ann").await;
    for _ in 0..2 {
        redis.kill();
        let reply = gateway.get("/").reference(&reference).await;
        assert_eq!(reply.outcome(), (503, "store_unavailable"));
        assert!(gateway.line_of(&reply).await["detail"].as_str().unwrap().contains("refused"));
        redis.restart().await;
        assert!(gateway.knows(&reference).await);
    }
    assert!(gateway.metric("reftoken_store_errors_total").await >= 2.0);
    assert!(gateway.metric(r#"reftoken_store_duration_seconds_count{operation="insert"}"#).await == 1.0);
}

#[tokio::test]
async fn connections_that_redis_closed_fail_no_request() {
    let redis = Redis::start(&[]).await;
    let gateway = App::start().await.gateway(&store(&redis.url(), "cache_ttl: 0s")).await;
    for _ in 0..3 {
        redis.ask::<()>(&["CLIENT", "KILL", "TYPE", "normal"]).await;
        let reference = gateway.login_as("ann").await;
        redis.ask::<()>(&["CLIENT", "KILL", "TYPE", "normal"]).await;
        assert!(gateway.knows(&reference).await);
    }
}

#[tokio::test]
async fn readonly_from_a_demoted_primary_leads_to_the_new_one() {
    let ((old, relay, gateway, _), new) = (relayed("").await, Redis::start(&[]).await);
    gateway.login("before").await;
    old.ask::<()>(&["REPLICAOF", "127.0.0.1", &new.port.to_string()]).await;
    relay.lead_to(new.address());
    gateway.login("after").await;
    assert_eq!(new.keys("*:r:*").await.len(), 1);
}

#[tokio::test]
async fn a_full_redis_refuses_logins_but_not_logouts() {
    let redis = Redis::start(&[]).await;
    let gateway = App::start().await.gateway(&store(&redis.url(), "")).await;
    let reference = gateway.login_as("ann").await;
    redis.ask::<()>(&["CONFIG", "SET", "maxmemory", "1"]).await;
    assert_eq!(gateway.get("/").reply("reftoken-set", "bob").await.outcome(), (503, "store_full"));
    assert_eq!((gateway.logout(&reference).await.status, gateway.knows(&reference).await), (200, false));
}

#[tokio::test]
async fn a_damaged_record_is_an_unknown_session_and_a_logged_error() {
    let redis = Redis::start(&[]).await;
    let gateway = App::start().await.gateway(&store(&redis.url(), "cache_ttl: 0s")).await;
    let reference = gateway.login("ann").await;
    redis.ask::<()>(&["SETRANGE", &redis.keys("*").await[0], "40", "damage"]).await;
    assert!(!gateway.knows(&reference).await);
    assert!(gateway.logged("does not open").await.contains("ERROR"));
}

#[tokio::test]
async fn indexes_shrink_with_logouts_and_expiry() {
    let redis = Redis::start(&[]).await;
    let gateway = App::start().await.gateway(&store(&redis.url(), "")).await;
    gateway.logout(&gateway.login_as("ann").await).await;
    assert_eq!(redis.keys("*").await, [""; 0]);

    gateway.login_as("ann").await;
    let (by_age, by_end) = (redis.keys("*:i:*").await.remove(0), redis.keys("*:e:*").await.remove(0));
    for key in [&by_age, &by_end] {
        // An entry that expired long ago.
        redis.ask::<()>(&["ZADD", key, "0", &"0".repeat(28)]).await;
    }
    gateway.login_as("ann").await;
    for key in [&by_age, &by_end] {
        assert_eq!(redis.ask::<usize>(&["ZCARD", key]).await, 2);
        assert!((10_000..11_000).contains(&redis.ask::<i64>(&["TTL", key]).await));
    }
}

#[tokio::test]
async fn a_handshake_slower_than_the_timeout_still_heals() {
    let (app, redis) = (App::start().await, Redis::start(&[]).await);
    let relay = Relay::start(redis.address()).await;
    relay.set(Flow::SlowStart);
    let gateway = app.gateway(&store(&format!("{}/1", relay.url), "timeout: 300ms, cache_ttl: 0s")).await;
    eventually("a login works", async || gateway.get("/").reply("reftoken-set", "ann").await.status == 200)
        .await;
}

#[tokio::test]
async fn a_logout_removes_a_record_that_does_not_open_on_this_replica() {
    let (app, redis) = (App::start().await, Redis::start(&[]).await);
    let config = store(&redis.url(), "cache_ttl: 0s");
    let (gateway, without_secret) =
        (app.gateway(&config).await, app.gateway(&config.replace(SECRET, OTHER_SECRET)).await);
    let reference = gateway.login("ann").await;
    assert_eq!(
        (without_secret.logout(&reference).await.status, gateway.knows(&reference).await),
        (200, false)
    );
}
