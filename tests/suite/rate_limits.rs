//! Rate limits by address, subject and client, in one process and across replicas.

use futures_util::future::join_all;

use crate::support::*;

async fn statuses(calls: impl IntoIterator<Item = Call>) -> Vec<u16> {
    let mut statuses = Vec::new();
    for call in calls {
        statuses.push(call.await.status);
    }
    statuses
}

#[tokio::test]
async fn a_limit_by_address_stops_guesses_before_the_store_is_asked() {
    let redis = Redis::start(&[]).await;
    let config =
        format!("routes: [{{rate_limit: {{requests: 1, per: 1h, burst: 3}}}}]\n{}", store(&redis.url(), ""));
    let gateway = App::start().await.gateway(&config).await;
    let guess = |number| {
        gateway
            .get("/")
            .reference(&format!("{number:043}"))
            .header("x-forwarded-for", format!("10.0.0.{number}"))
    };
    assert_eq!(statuses((0..3).map(guess)).await, [401; 3]);
    let (lookups, refused) = (redis.calls("get").await, guess(3).await);
    assert_eq!((refused.outcome(), redis.calls("get").await), ((429, "rate_limited"), lookups));
    assert!((3500..=3600).contains(&refused.header("retry-after").unwrap().parse().unwrap()));
    assert_eq!(
        gateway.post("/").header("content-type", "application/grpc").await.header("grpc-status"),
        Some("8")
    );

    assert!(gateway.reload(&format!("{config}\nlog: {{level: info}}")).await);
    assert_eq!(guess(4).await.status, 429, "a reload frees nobody");
    assert!(
        gateway
            .setup
            .run(&["explain", "-c", "config.yaml", "GET", "/"])
            .await
            .1
            .contains("would count against the address")
    );
}

#[tokio::test]
async fn an_address_is_the_clients_and_ipv6_counts_by_64() {
    let config = "trusted_proxies: [127.0.0.1]\nroutes: [{auth: none, rate_limit: {requests: 1, per: 1h}}]";
    let gateway = App::start().await.gateway(config).await;
    for (address, expected) in [
        ("192.0.2.1", 200),
        ("192.0.2.9, 192.0.2.1", 429),
        ("::ffff:192.0.2.1", 429),
        ("::ffff:192.0.2.2", 200),
        ("192.0.2.2, ::ffff:127.0.0.1", 429),
        ("2001:db8:0:1::1", 200),
        ("2001:db8:0:1:ffff::2", 429),
        ("2001:db8:0:2::1", 200),
    ] {
        assert_eq!(gateway.get("/").header("x-forwarded-for", address).await.status, expected, "{address}");
    }
}

#[tokio::test]
async fn callers_count_by_subject_or_client_and_strangers_by_address() {
    let routes = "routes:
  - {path: /login, auth: none}
  - {path: /client, rate_limit: {requests: 1, per: 1h, by: client_id}}
  - {path: /, rate_limit: [{requests: 2, per: 1h, by: subject}, {requests: 100, per: 1h}]}";
    let gateway = App::start().await.gateway(routes).await;
    let mut sessions = Vec::new();
    for (subject, client) in [("ann", "web"), ("ann", "phone"), ("bo", "web")] {
        sessions.push(gateway.login(&json!({ "sub": subject, "client_id": client }).to_string()).await);
    }
    assert_eq!(
        statuses([0, 1, 0, 2].map(|at| gateway.get("/").reference(&sessions[at]))).await,
        [200, 200, 429, 200]
    );
    assert_eq!(
        statuses([0, 1, 2].map(|at| gateway.get("/client").reference(&sessions[at]))).await,
        [200, 200, 429]
    );
    assert_eq!(statuses([(); 3].map(|()| gateway.get("/"))).await, [401, 401, 429]);
    assert_eq!(gateway.get("/").reference(&sessions[2]).await.status, 200);
}

#[tokio::test]
async fn the_allowance_comes_back_and_own_endpoints_have_their_own() {
    let config = format!(
        "{SIGNING}\nlimits: {{own_endpoints: {{requests: 2, per: 1h}}}}\nroutes: [{{auth: none, rate_limit: {{requests: 1, per: 300ms}}}}]"
    );
    let gateway = App::start().await.gateway(&config).await;
    assert_eq!(statuses([(); 3].map(|()| gateway.refresh("a guess", &[]))).await, [400, 400, 429]);
    assert_eq!(gateway.get("/.well-known/jwks.json").await.status, 200);
    eventually("the limit is reached", async || gateway.get("/").await.status == 429).await;
    eventually("it has passed", async || gateway.get("/").await.status == 200).await;
}

#[tokio::test]
async fn two_replicas_admit_exactly_their_shared_limit_and_each_its_own_without_redis() {
    let (app, mut redis) = (App::start().await, Redis::start(&[]).await);
    let routes = "routes: [{path: /a, auth: none, rate_limit: &limit {requests: 50, per: 30d, shared: true}}, {auth: none, rate_limit: *limit}]";
    let config = format!("{routes}\n{}", store(&redis.url(), ""));
    let (a, b) = (app.gateway(&config).await, app.gateway(&config).await);
    let admitted = async |path, each| {
        let replies =
            join_all([&a, &b].repeat(each).into_iter().map(|replica| replica.get(path).into_future())).await;
        assert!(replies.iter().all(|reply| matches!(reply.status, 200 | 429)));
        replies.iter().filter(|reply| reply.status == 200).count()
    };
    let before = redis.calls("eval").await;
    assert_eq!((admitted("/a", 10).await, redis.calls("eval").await - before), (20, 20));
    assert_eq!(admitted("/a", 60).await, 30);
    assert!(!redis.keys("reftoken:l:*").await[0].contains("127"));
    redis.kill();
    assert_eq!(admitted("/b", 60).await, 100);
    a.logged("counted by each replica alone").await;
}

#[tokio::test]
async fn check_refuses_a_limit_that_cannot_work() {
    let setup = Setup::new("http://127.0.0.1:1");
    for (limit, expected) in [
        ("{per: 1m}", "requests: is missing"),
        ("{requests: 0, per: 1m}", "give 1 to"),
        ("{requests: 1, per: 0s}", "is zero"),
        ("{requests: 1, per: 1m, by: subject}", "no caller is identified"),
        ("{requests: 1, per: 1m, shared: true}", "needs Redis"),
    ] {
        let (status, output) = setup.check(&format!("routes: [{{auth: none, rate_limit: {limit}}}]")).await;
        assert!(status == 2 && output.contains(expected), "{output}");
    }
}

#[tokio::test]
async fn a_request_that_one_limit_refuses_uses_up_no_other() {
    let limits = "[{requests: 2, per: 1h}, {requests: 1, per: 500ms}]";
    let gateway =
        App::start().await.gateway(&format!("routes: [{{auth: none, rate_limit: {limits}}}]")).await;
    for _ in 0..2 {
        eventually("a request passes", async || gateway.get("/").await.status == 200).await;
    }
}

#[tokio::test]
async fn a_request_that_redis_refuses_for_now_does_not_use_up_a_longer_limit() {
    let (app, redis) = (App::start().await, Redis::start(&[]).await);
    let limits = "[{requests: 2, per: 30d, shared: true}, {requests: 1, per: 2s, shared: true}]";
    let config = format!("routes: [{{auth: none, rate_limit: {limits}}}]\n{}", store(&redis.url(), ""));
    let (a, b) = (app.gateway(&config).await, app.gateway(&config).await);
    assert_eq!(a.get("/").await.status, 200);
    eventually("the other replica admits the second request", async || b.get("/").await.status == 200).await;
}
