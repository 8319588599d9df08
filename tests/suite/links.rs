//! One-time links.

use futures_util::future::join_all;

use crate::support::*;

async fn link(gateway: &Gateway, body: Value) -> String {
    gateway.control("links", body).await.field("token").to_owned()
}

fn redeem(gateway: &Gateway, purpose: &str, token: &str) -> Call {
    gateway.control("links/redeem", json!({ "purpose": purpose, "token": token }))
}

#[tokio::test]
async fn fifty_redemptions_have_one_winner_and_a_wrong_purpose_uses_nothing_up() {
    on_every_store("", async |a, b| {
        let token =
            link(a, json!({ "purpose": "reset", "subject": "ann", "data": { "to": ["/account"] } })).await;
        assert_eq!(redeem(b, "verify", &token).await.outcome(), (404, "not_found"));
        assert!(!b.knows(&token).await);
        let replies =
            join_all((0..50).map(|number| redeem([a, b][number % 2], "reset", &token).into_future())).await;
        let (won, lost): (Vec<_>, Vec<_>) = replies.iter().partition(|reply| reply.status == 200);
        assert_eq!(
            won.iter().map(|reply| &reply.json).collect::<Vec<_>>(),
            [&json!({ "subject": "ann", "data": { "to": ["/account"] } })]
        );
        assert!(lost.iter().all(|reply| reply.status == 404));
    })
    .await;
}

#[tokio::test]
async fn a_link_ends_with_its_lifetime_or_its_subject() {
    on_every_store("", async |a, b| {
        for (purpose, lifetime) in
            [("verify", 7 * 86_400), ("reset", 900), ("invite", 14 * 86_400), ("register", 1800)]
        {
            let (earliest, reply) =
                (now(), a.control("links", json!({ "purpose": purpose, "subject": "ann" })).await);
            let expires_at = humantime::parse_rfc3339(reply.field("expires_at"))
                .unwrap()
                .duration_since(std::time::UNIX_EPOCH)
                .unwrap()
                .as_secs();
            assert!((earliest..=now()).contains(&(expires_at - lifetime)), "{purpose}");
        }
        let (revoked, brief) = (
            link(a, json!({ "purpose": "reset", "subject": "ann" })).await,
            link(a, json!({ "purpose": "x", "subject": "bob", "ttl": 1 })).await,
        );
        b.control("revocations", json!({ "subject": "ann" })).await;
        pause(1100).await;
        assert_eq!(
            [redeem(a, "reset", &revoked).await.status, redeem(a, "x", &brief).await.status],
            [404, 404]
        );
    })
    .await;
}

#[tokio::test]
async fn a_redemption_whose_confirmation_was_lost_can_be_tried_again() {
    let (app, redis) = (App::start().await, Redis::start(&[]).await);
    let relay = Relay::start(redis.address()).await;
    let (gateway, other) =
        (app.gateway(&store(&relay.url, "timeout: 1s")).await, app.gateway(&store(&redis.url(), "")).await);
    for retrying in [&gateway, &other] {
        let token = link(&other, json!({ "purpose": "reset", "subject": "ann" })).await;
        relay.set(Flow::HoldAfter("EVAL"));
        assert_eq!(redeem(&gateway, "reset", &token).await.outcome(), (503, "store_unavailable"));
        relay.set(Flow::Open);
        eventually("the link is redeemed", async || redeem(retrying, "reset", &token).await.status == 200)
            .await;
        pause(300).await;
        assert_eq!(
            [redeem(&gateway, "reset", &token).await.status, redeem(&other, "reset", &token).await.status],
            [404, 404]
        );
    }
}
