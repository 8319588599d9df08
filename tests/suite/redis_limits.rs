//! Redis as managed services offer it: older, restricted, evicting, read-only, or restored from its past.

use rustix::process::Signal;

use crate::support::*;

#[tokio::test]
async fn the_manuals_acl_is_enough_and_getdel_is_not_needed() {
    let acl =
        include_str!("../../docs/stores.md").lines().find(|line| line.starts_with("user reftoken")).unwrap();
    for settings in [
        vec![acl],
        vec!["rename-command GETDEL \"\"", "rename-command CONFIG \"\"", "rename-command INFO \"\""],
    ] {
        let redis = Redis::start(&settings).await;
        let login = if settings[0] == acl { "username: reftoken, password: PASSWORD" } else { "" };
        let gateway = App::start().await.gateway(&store(&redis.url(), login)).await;
        let (first, second) = (gateway.login_as("ann").await, gateway.login_as("ann").await);
        assert_eq!(gateway.logout(&first).await.status, 200);
        assert_eq!(gateway.control("revocations", json!({ "subject": "ann" })).await.json["revoked"], 1);
        assert_eq!([gateway.knows(&first).await, gateway.knows(&second).await], [false, false]);
        assert_eq!(gateway.metric("reftoken_store_errors_total").await, 0.0);
    }
}

#[tokio::test]
async fn a_redis_on_which_no_logout_could_work_is_named_and_not_ready() {
    let redis = Redis::start(&[]).await;
    redis.ask::<()>(&["ACL", "SETUSER", "default", "-del", "-getdel"]).await;
    let gateway = App::start().await.setup().start_unready(&store(&redis.url(), "")).await;
    assert!(gateway.logged("Redis lacks or forbids").await.contains("DEL"));
    assert_eq!(gateway.admin("/readyz").await.status, 503);
    redis.ask::<()>(&["ACL", "SETUSER", "default", "+del"]).await;
    gateway.ready().await;
}

#[tokio::test]
async fn a_policy_that_evicts_gets_a_warning_and_a_metric() {
    let redis = Redis::start(&["maxmemory 50mb", "maxmemory-policy volatile-lru"]).await;
    let gateway = App::start().await.gateway(&store(&redis.url(), "")).await;
    assert!(gateway.logged("volatile-lru").await.contains("noeviction"));
    assert_eq!(gateway.metric("reftoken_store_eviction_enabled").await, 1.0);
}

#[tokio::test]
async fn a_full_redis_still_ends_sessions() {
    let redis = Redis::start(&[]).await;
    let gateway = App::start().await.gateway(&format!("{SIGNING}\n{}", store(&redis.url(), ""))).await;
    let (first, second) = (gateway.login_as("ann").await, gateway.login_as("ann").await);
    let pair = gateway.issue(json!({ "subject": "bo" })).await;
    redis.ask::<()>(&["CONFIG", "SET", "maxmemory", "1"]).await;
    assert_eq!(gateway.get("/").reply("reftoken-set", "cy").await.outcome(), (503, "store_full"));
    assert_eq!(gateway.logout(&first).await.status, 200);
    assert_eq!(gateway.control("revocations", json!({ "subject": "ann" })).await.json["revoked"], 1);
    assert_eq!(
        gateway.post("/.reftoken/revoke").form(&[("token", pair.field("refresh_token"))]).await.status,
        200
    );
    assert_eq!([gateway.knows(&first).await, gateway.knows(&second).await], [false, false]);
    assert_eq!(redis.keys("reftoken:r:*").await.len(), 1, "only the key ring is left");
}

#[tokio::test]
async fn a_full_redis_still_retires_a_key() {
    let redis = Redis::start(&[]).await;
    let gateway = App::start().await.gateway(&format!("{SIGNING}\n{}", store(&redis.url(), ""))).await;
    let leaked = gateway.control("keys", Value::Null).await.json["keys"][0]["kid"].clone();
    redis.ask::<()>(&["CONFIG", "SET", "maxmemory", "1"]).await;
    assert_eq!(gateway.control("keys", json!({})).await.outcome(), (503, "store_full"));
    for action in ["demote", "retire"] {
        let reply = gateway.control(&format!("keys/{}/{action}", leaked.as_str().unwrap()), json!({})).await;
        assert_eq!(reply.status, 200, "{reply:?}");
    }
    assert_eq!(gateway.get("/.well-known/jwks.json").await.json["keys"], json!([]));
    assert_eq!(redis.ask::<i64>(&["TTL", &redis.keys("reftoken:r:*").await[0]]).await, -1);
}

#[tokio::test]
async fn a_session_in_use_is_never_unknown_while_redis_refuses_to_extend_it() {
    let redis = Redis::start(&[]).await;
    let config = format!("sessions: {{user: {{idle_timeout: 3s}}}}\n{GUARDED}\n{}", store(&redis.url(), ""));
    let gateway = App::start().await.gateway(&config).await;
    let reference = gateway.login_as("ann").await;
    redis.ask::<()>(&["CONFIG", "SET", "min-replicas-to-write", "1"]).await;
    eventually("its last extension runs out", async || {
        let reply = gateway.get("/").reference(&reference).await;
        assert_ne!(reply.status, 401);
        reply.outcome() == (503, "store_unavailable")
    })
    .await;
}

#[tokio::test]
async fn a_replica_that_lost_its_primary_is_an_outage_even_where_role_is_denied() {
    for rights in ["+@all", "-@dangerous"] {
        let redis = Redis::start(&[&format!("user gateway on >password ~* &* +@all {rights}")]).await;
        let gateway = App::start()
            .await
            .gateway(&format!(
                "{GUARDED}\n{}",
                store(&redis.url(), "cache_ttl: 0s, username: gateway, password: password")
            ))
            .await;
        let reference = gateway.login_as("ann").await;
        redis.ask::<()>(&["REPLICAOF", "127.0.0.1", &free_port().to_string()]).await;
        assert_eq!(
            gateway.get("/").reference(&"A".repeat(reference.len())).await.outcome(),
            (503, "store_unavailable")
        );
        eventually("its old records stop counting", async || {
            gateway.get("/").reference(&reference).await.status == 503
        })
        .await;
        redis.ask::<()>(&["REPLICAOF", "NO", "ONE"]).await;
        eventually("they count again", async || gateway.get("/").reference(&reference).await.status == 200)
            .await;
    }
}

#[tokio::test]
async fn a_silent_shard_fails_only_its_own_logouts() {
    let cluster = Cluster::start().await;
    let gateway = App::start().await.gateway(&store(&cluster.url(), "timeout: 2s")).await;
    let mut silent = None;
    for node in &cluster.0 {
        if node.try_ask::<bool>(&["EXISTS", "reftoken:ended"]).await.is_ok() {
            silent = Some(node);
        }
    }
    let (silent, mut elsewhere) = (silent.unwrap(), Vec::new());
    while elsewhere.len() < 3 {
        let (before, reference) = (silent.keys("*").await.len(), gateway.login("no subject").await);
        elsewhere.extend((silent.keys("*").await.len() == before).then_some(reference));
    }
    silent.signal(Signal::STOP);
    for reference in elsewhere {
        assert_eq!(gateway.logout(&reference).await.status, 200);
        assert!(!gateway.knows(&reference).await);
    }
}

#[tokio::test]
async fn a_retired_key_does_not_come_back_with_a_snapshot() {
    let mut redis = Redis::start(&[]).await;
    let (app, config) = (App::start().await, format!("{SIGNING}\n{GUARDED}\n{}", store(&redis.url(), "")));
    let gateway = app.gateway(&config).await;
    let leaked =
        payload_of(gateway.issue(json!({ "subject": "ann" })).await.field("access_token"))["kid"].clone();
    redis.ask::<()>(&["SAVE"]).await;
    let new = gateway.control("keys", json!({})).await.field("kid").to_owned();
    gateway.control(&format!("keys/{new}/promote"), json!({})).await;
    gateway.control(&format!("keys/{}/retire", leaked.as_str().unwrap()), json!({})).await;
    redis.restart().await;
    gateway.logged("putting the newer one back").await;
    let newcomer = app.gateway(&config).await;
    for replica in [&gateway, &newcomer] {
        eventually("only the new key is published", async || {
            let keys = replica.get("/.well-known/jwks.json").await.json["keys"].clone();
            keys[0]["kid"] == new && keys[1].is_null()
        })
        .await;
    }
}

#[tokio::test]
async fn sessions_that_lapsed_from_idleness_leave_the_index() {
    let redis = Redis::start(&[]).await;
    let config = format!("sessions: {{user: {{ttl: 30d, idle_timeout: 1s}}}}\n{}", store(&redis.url(), ""));
    let gateway = App::start().await.gateway(&config).await;
    let lapse = async |count| {
        for _ in 0..count {
            gateway.login_as("ann").await;
        }
        eventually("they lapse", async || redis.keys("reftoken:r:*").await.is_empty()).await;
    };
    lapse(12).await;
    lapse(1).await;
    assert_eq!(
        redis.ask::<usize>(&["ZCARD", &redis.keys("reftoken:i:*").await[0]]).await,
        1,
        "a login prunes"
    );
    gateway.control("sessions?subject=ann", Value::Null).await;
    assert_eq!(redis.keys("*").await, [""; 0], "and so does a listing");
}
