//! How the stores scale: look-up, revocation and memory at 100,000 sessions and at a million, and
//! how long a logout takes to reach another replica's cache. Needs `redis-server`.

use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use reftoken::clock;
use reftoken::config::Origin;
use reftoken::session::Sessions;
use reftoken::store::{Access, CACHED, Owner, Store};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const REAL_TOKEN: [u8; 256] = [b'x'; 256];
const HOUR: Duration = Duration::from_secs(3600);
const SAMPLES: usize = 20_000;
const REFERENCE: usize = 43;

struct Redis(Child);

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.0.kill();
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    // A million commits to a disk would take an hour, and reads are what is measured.
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
    let mut server = Command::new("redis-server");
    server
        .args(["--port", &port, "--bind", "127.0.0.1", "--save", ""])
        .current_dir(folder.path())
        .stdout(Stdio::null());
    let _redis = Redis(server.spawn().expect("this benchmark needs redis-server"));
    let redis = format!("redis://127.0.0.1:{port}");

    println!(
        "| Store | Sessions | Look-up | Revoking a subject | Memory beyond the real token |\n|---|---:|---:|---:|---:|"
    );
    scale("memory", "memory://").await;
    scale("SQLite, no cache", &format!("sqlite://{}/store.db", folder.path().display())).await;
    scale("Redis, no cache", &redis).await;
    propagation(&redis).await;
}

async fn open(url: &str, cache_ttl: &str) -> (Arc<Store>, Sessions) {
    let secret = reftoken::crypto::encode([7; 32]);
    let settings = [
        ("upstream", "http://app"),
        ("store.url", url),
        ("store.secrets", &secret),
        ("store.cache_ttl", cache_ttl),
        ("store.max_memory", "4GiB"),
        ("store.timeout", "30s"),
    ];
    let config =
        Origin { file: None, overrides: settings.map(|(key, value)| (key, value.to_owned())).into() }
            .load()
            .0
            .unwrap();
    let store = Arc::new(Store::open(&config.store, Access::ReadWrite).unwrap());
    for _ in 0..100 {
        if store.ping().await.is_err() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
    (store.clone(), Sessions::new(config.sessions[0].clone(), store))
}

async fn scale(name: &str, url: &str) {
    let (store, sessions) = open(url, "0s").await;
    // Filled in advance, so that it does not count as the store's memory.
    let mut references = vec![[1; REFERENCE]; 1_000_000];
    let (resident_before, mut filled) = (resident(), 0);
    for size in [100_000, 1_000_000] {
        let mint = async |number| {
            sessions.mint(&REAL_TOKEN, Some(&format!("user-{number}@example.com")), None, HOUR).await.unwrap()
        };
        let mut minted = stream::iter(filled..size).map(mint).buffered(8);
        while let Some(reference) = minted.next().await {
            references[filled].copy_from_slice(reference.as_bytes());
            filled += 1;
        }
        let each = (resident().saturating_sub(resident_before) / size).saturating_sub(REAL_TOKEN.len());
        let memory = if url == "memory://" { format!("{each} bytes") } else { String::new() };

        let look_up = median(SAMPLES, async || {
            let (reference, began) =
                (std::hint::black_box(references[fastrand::usize(..size)]), Instant::now());
            assert!(sessions.resolve(&reference, clock::now()).await.unwrap().is_some());
            began.elapsed()
        });
        let look_up = look_up.await;
        let revoke = median(SAMPLES / 100, async || {
            for _ in 0..3 {
                sessions.mint(&REAL_TOKEN, Some("revoked"), None, HOUR).await.unwrap();
            }
            let began = Instant::now();
            assert_eq!(store.revoke(Owner::Subject("revoked")).await.unwrap().len(), 3);
            began.elapsed()
        });
        println!("| {name} | {size} | {look_up:.2?} | {:.1?} | {memory} |", revoke.await);
    }
}

async fn propagation(url: &str) {
    let ((store, here), (_, there)) = (open(url, "1h").await, open(url, "1h").await);
    tokio::time::sleep(Duration::from_millis(200)).await;
    let mut slowest = Duration::ZERO;
    let usual = median(1000, async || {
        let reference = here.mint(&REAL_TOKEN, None, None, HOUR).await.unwrap();
        let find = async || there.find(reference.as_bytes(), CACHED, clock::now()).await.unwrap();
        let (id, began) = (find().await.unwrap().id, Instant::now());
        store.remove(&[id]).await.unwrap();
        while find().await.is_some() {
            assert!(began.elapsed() < Duration::from_secs(5), "the logout never arrived");
            tokio::task::yield_now().await;
        }
        slowest = slowest.max(began.elapsed());
        began.elapsed()
    });
    let usual = usual.await;
    println!(
        "\nFrom the start of a logout until another replica refuses the session: median {usual:.1?}, slowest {slowest:.1?}"
    );
}

async fn median(samples: usize, mut once: impl AsyncFnMut() -> Duration) -> Duration {
    let mut times = Vec::with_capacity(samples);
    for _ in 0..samples {
        times.push(once().await);
    }
    times.sort_unstable();
    times[samples / 2]
}

fn resident() -> usize {
    metrics_process::collector::collect().resident_memory_bytes.unwrap_or(0) as usize
}
