//! SQLite: durability, its schema, backups, and changing the secret.

use rusqlite::Connection;

use crate::support::*;

fn config() -> String {
    store("sqlite://store.db", "")
}

fn count(setup: &Setup, table: &str) -> i64 {
    Connection::open(setup.path("store.db"))
        .unwrap()
        .query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get(0))
        .unwrap()
}

#[tokio::test]
async fn confirmed_logins_and_logouts_survive_a_kill_and_expired_rows_are_swept() {
    let setup = App::start().await.setup();
    let gateway = setup.start(&config()).await;
    gateway
        .get("/")
        .reply("reftoken-set", r#"{"sub":"brief"}"#)
        .reply("reftoken-ttl", "1ms")
        .await
        .reference();
    let (kept, ended) = (gateway.login_as("ann").await, gateway.login_as("bob").await);
    gateway.logout(&ended).await;
    drop(gateway);

    let gateway = setup.start(&config()).await;
    assert_eq!((gateway.knows(&kept).await, gateway.knows(&ended).await), (true, false));
    eventually("the sweep runs", async || (count(&setup, "records"), count(&setup, "owners")) == (1, 1))
        .await;
    let mode =
        std::os::unix::fs::PermissionsExt::mode(&setup.path("store.db").metadata().unwrap().permissions());
    assert_eq!((mode & 0o777, setup.path("store.db-wal").exists()), (0o600, true));
}

#[tokio::test]
async fn a_newer_or_foreign_database_is_refused_and_left_alone() {
    let setup = App::start().await.setup();
    drop(setup.start(&config()).await);
    for (change, expected) in [
        ("PRAGMA user_version = 99", "schema version 99 is newer"),
        ("PRAGMA application_id = 0", "another program's database"),
    ] {
        Connection::open(setup.path("store.db")).unwrap().execute_batch(change).unwrap();
        let before = std::fs::read(setup.path("store.db")).unwrap();
        let (code, output) = setup.run(&["serve", "-c", "config.yaml"]).await;
        assert!(code == 1 && output.contains(expected), "{output}");
        assert!(std::fs::read(setup.path("store.db")).unwrap() == before);
    }
}

#[tokio::test]
async fn a_locked_database_is_a_503_until_it_is_free() {
    let gateway = App::start().await.gateway(&store("sqlite://store.db", "timeout: 2s")).await;
    let other = Connection::open(gateway.setup.path("store.db")).unwrap();
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    assert_eq!(gateway.get("/").reply("reftoken-set", "ann").await.outcome(), (503, "store_unavailable"));
    drop(other);
    assert!(gateway.knows(&gateway.login("ann").await).await);
}

#[tokio::test]
async fn a_backup_made_under_load_restores() {
    let app = App::start().await;
    let gateway = app.gateway(&config()).await;
    let before = gateway.login_as("ann").await;
    under_load(2, async |_| gateway.login_as("busy").await, async {
        pause(300).await;
        assert_eq!(gateway.command(&["backup", "copy.db"]).await.0, 0);
    })
    .await;
    let after = gateway.login_as("ann").await;
    let (code, output) = gateway.command(&["backup", "copy.db"]).await;
    assert!(code == 1 && output.contains("exists"), "{output}");

    let restored = app
        .setup()
        .file("store.db", std::fs::read(gateway.setup.path("copy.db")).unwrap())
        .start(&config())
        .await;
    assert_eq!((restored.knows(&before).await, restored.knows(&after).await), (true, false));
    assert_eq!(restored.control("revocations", json!({ "subject": "ann" })).await.json["revoked"], 1);
    assert_eq!(
        app.gateway("").await.control("backup", Value::Null).await.outcome(),
        (409, "backup_unsupported")
    );
}

#[tokio::test]
async fn a_rolling_change_of_secret_loses_no_session_key_or_revocation() {
    let setup = App::start().await.setup();
    let with = |secrets: &[&str]| {
        format!(
            "{SIGNING}\nstore: {{url: 'sqlite://store.db', timeout: 10s, cache_ttl: 0s, secrets: {secrets:?}}}"
        )
    };
    let gateway = setup.start(&with(&[SECRET])).await;
    let (old, bystander, pair) = (
        gateway.login_as("ann").await,
        gateway.login_as("bob").await,
        gateway.issue(json!({ "subject": "ann" })).await,
    );
    let keys = gateway.get("/.well-known/jwks.json").await.json;
    assert!(!gateway.reload(&with(&[OTHER_SECRET])).await, "the key ring would be lost");
    assert!(gateway.reload(&with(&[SECRET, OTHER_SECRET])).await);

    let ahead = App::start()
        .await
        .setup()
        .start(&with(&[OTHER_SECRET, SECRET]).replace("store.db", setup.path("store.db").to_str().unwrap()))
        .await;
    let new = ahead.login_as("ann").await;
    assert!(gateway.knows(&new).await && ahead.knows(&old).await);
    assert_eq!(ahead.refresh(pair.field("refresh_token"), &[]).await.status, 200);
    assert_eq!(ahead.control("revocations", json!({ "subject": "ann" })).await.json["revoked"], 3);

    assert!(gateway.reload(&with(&[OTHER_SECRET, SECRET])).await);
    ahead.control("keys", Value::Null).await;
    drop((gateway, ahead));
    let gateway = setup.start(&with(&[OTHER_SECRET])).await;
    assert_eq!(
        (gateway.get("/.well-known/jwks.json").await.json, gateway.knows(&bystander).await),
        (keys, false)
    );
}

#[tokio::test]
async fn a_key_ring_that_does_not_open_is_never_overwritten() {
    let (setup, config) = (App::start().await.setup(), format!("{SIGNING}\n{}", config()));
    let keys = setup.start(&config).await.get("/.well-known/jwks.json").await.json;
    let wrong = setup.start_unready(&config.replace(SECRET, OTHER_SECRET)).await;
    wrong.logged("put its secret back").await;
    assert_eq!(
        (wrong.admin("/readyz").await.status, wrong.issue(json!({ "subject": "a" })).await.status),
        (503, 503)
    );
    drop(wrong);
    assert_eq!(setup.start(&config).await.get("/.well-known/jwks.json").await.json, keys);
}

#[tokio::test]
async fn a_logout_that_spans_a_reload_of_the_store_ends_the_session_at_once() {
    let (app, gateway) = Scripted::behind_gateway("http", &store("sqlite://store.db", "cache_ttl: 1m")).await;
    let made = gateway.control("sessions", json!({ "real_token": { "sub": "ann" } })).await;
    let reference = made.field("reference");
    let reload_meanwhile = async {
        let mut waiting = app.accept().await;
        waiting.until("\r\n\r\n").await;
        assert!(gateway.reload(&format!("{GUARDED}\n{}", store("sqlite://store.db", "cache_ttl: 2m"))).await);
        let empty = "HTTP/1.1 204 No Content\r\nConnection: close\r\n";
        let cached = answering(&app, gateway.get("/").cookie(reference), &format!("{empty}\r\n")).await;
        assert_eq!(cached.status, 204);
        waiting.write(&format!("{empty}Reftoken-Logout: 1\r\n\r\n")).await;
    };
    let (logout, ()) =
        tokio::join!(gateway.post("/logout").cookie(reference).into_future(), reload_meanwhile);
    assert_eq!([logout.status, gateway.get("/").cookie(reference).await.status], [204, 401]);
}
