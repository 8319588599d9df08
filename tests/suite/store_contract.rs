//! One suite for the store's interface, which every backend passes.

use std::sync::Arc;

use futures_util::future::join_all;
use reftoken::clock;
use reftoken::config::Origin;
use reftoken::session::Sessions;
use reftoken::store::{Access, CACHED, Handle, Id, Kind, Owner, Position, Record, Store};

use crate::support::*;

fn record(payload: &str, lifetime: u64) -> Record {
    Record::new(Kind::Session, payload.as_bytes(), clock::now(), clock::now() + lifetime)
}

fn handle(name: &str) -> Handle<'_> {
    Handle::new("test", name.as_bytes())
}

async fn payload(store: &Store, name: &str) -> Option<bytes::Bytes> {
    store.get(handle(name), CACHED, clock::now()).await.unwrap().map(|record| record.payload.clone())
}

fn winners(outcomes: Vec<reftoken::store::Result<bool>>) -> usize {
    outcomes.into_iter().filter(|won| *won.as_ref().unwrap()).count()
}

async fn one_writer_wins_each_race(store: &Store) {
    assert_eq!(payload(store, "raced").await, None);
    assert_eq!(
        winners(join_all((0..20).map(|_| store.insert(handle("raced"), record("first", 600_000)))).await),
        1
    );
    let old = store.get(handle("raced"), CACHED, clock::now()).await.unwrap().unwrap();
    assert_eq!(
        winners(
            join_all((0..20).map(|_| store.replace(handle("raced"), &old, old.revised("second".into()))))
                .await
        ),
        1
    );
    assert_eq!(payload(store, "raced").await.unwrap(), "second");

    let current = store.get(handle("raced"), CACHED, clock::now()).await.unwrap().unwrap();
    assert_eq!(
        winners(
            join_all((0..20).map(async |_| Ok(store.remove(&[handle("raced").id]).await?.len() == 1))).await
        ),
        1
    );
    assert!(
        !store.replace(handle("raced"), &current, current.revised("back".into())).await.unwrap(),
        "a swap revives nothing"
    );
    assert_eq!(payload(store, "raced").await, None);
}

async fn a_lapsed_record_is_gone(store: &Store) {
    store.create(handle("brief"), record("x", 50).owned_by(Some("brief"), None)).await.unwrap();
    store.create(handle("lasting"), Record::new(Kind::KeyRing, b"x", 0, Record::NEVER)).await.unwrap();
    eventually("it lapses", async || payload(store, "brief").await.is_none()).await;
    assert!(store.list(Owner::Subject("brief"), 0, Position::END, 10).await.unwrap().is_empty());
    eventually("its place is free", async || {
        store.insert(handle("brief"), record("again", 600_000)).await.unwrap()
    })
    .await;
    assert!(payload(store, "lasting").await.is_some());
}

async fn owners_records_are_listed_in_order_and_revoked(store: &Store) {
    let (names, now): (Vec<_>, _) =
        ((0..300).map(|number| format!("owned {number}")).collect(), clock::now());
    for (number, name) in (0..).zip(&names) {
        // Many share a millisecond, which paging must survive.
        let owned = Record::new(Kind::Session, b"x", now - 1000 + number / 7, now + 600_000)
            .owned_by(Some("ann"), (number < 10).then_some("ann"));
        store.create(handle(name), owned).await.unwrap();
    }
    store.create(handle("bob's"), record("x", 600_000).owned_by(Some("bob"), None)).await.unwrap();

    let (mut listed, mut before) = (Vec::new(), Position::END);
    while let page @ [.., (last, _)] = &store.list(Owner::Subject("ann"), 0, before, 25).await.unwrap()[..] {
        before = *last;
        listed.extend(page.iter().map(|(position, _)| *position));
    }
    assert!(listed.len() == 300 && listed.is_sorted_by(|a, b| a > b));
    assert_eq!(
        store.list(Owner::Subject("ann"), now - 999, Position::before(now - 997), 100).await.unwrap().len(),
        14
    );

    assert_eq!(store.revoke(Owner::Client("ann")).await.unwrap().len(), 10);
    assert_eq!(store.revoke(Owner::Subject("ann")).await.unwrap().len(), 290);
    assert_eq!((payload(store, &names[150]).await, payload(store, "bob's").await), (None, Some("x".into())));
    assert!(store.remove(&[Id::of("test", b"never there")]).await.unwrap().is_empty());
}

async fn a_cap_spares_the_new_session_though_another_clock_is_ahead(replica: impl Fn() -> Sessions) {
    let by_clock = async |ahead| {
        let mut record = record("x", 600_000).owned_by(Some("cy"), None);
        record.created_at += ahead;
        replica().create(record).await
    };
    let (old, new) = (by_clock(30_000).await.unwrap(), by_clock(0).await.unwrap());
    for (reference, is_live) in [(old, false), (new, true)] {
        assert_eq!(
            replica().find(reference.as_bytes(), CACHED, clock::now()).await.unwrap().is_some(),
            is_live
        );
    }
}

async fn passes(config: &str) {
    let config = &format!("{config}\nsessions: {{user: {{max_per_subject: 1}}}}");
    let setup = Setup::new("http://127.0.0.1:3000");
    let config = Origin { file: Some(setup.configure(config).path("config.yaml")), overrides: Vec::new() }
        .load()
        .0
        .unwrap();
    let store = Arc::new(Store::open(&config.store, Access::ReadWrite).unwrap());
    one_writer_wins_each_race(&store).await;
    a_lapsed_record_is_gone(&store).await;
    owners_records_are_listed_in_order_and_revoked(&store).await;
    let replica = || Sessions::new(config.sessions[0].clone(), store.clone());
    a_cap_spares_the_new_session_though_another_clock_is_ahead(replica).await;
}

#[tokio::test]
async fn memory() {
    passes("").await;
}

#[tokio::test]
async fn sqlite() {
    passes(&store("sqlite://store.db", "")).await;
}

#[tokio::test]
async fn redis() {
    let redis = Redis::start(&[]).await;
    passes(&store(&redis.url(), "")).await;
    passes(&store(&redis.url(), "prefix: uncached, cache_ttl: 0s")).await;
}

#[tokio::test]
async fn sentinel() {
    let servers = Sentinels::start().await;
    passes(&store(&servers.url(), &format!("sentinel_password: {}", Sentinels::PASSWORD))).await;
}

#[tokio::test]
async fn cluster() {
    let cluster = Cluster::start().await;
    passes(&store(&cluster.url(), "")).await;
}
