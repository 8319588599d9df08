//! Argon2 hashes, made and checked off the request threads.

use std::sync::Arc;

use argon2::{Algorithm, Argon2, Params, PasswordHash, PasswordHasher, PasswordVerifier, Version};
use tokio::sync::{Semaphore, oneshot};

use super::{Error, Result};
use crate::crypto::random;

/// OWASP's choice for Argon2id: 19 MiB, two passes, one lane.
const OURS: (u32, u32, u32) = (19 * 1024, 2, 1);
/// The most that another library's hash may ask for. Their defaults reach 100 MiB, 8 lanes and a few passes.
const MAX_MEMORY_KIB: u32 = 128 * 1024;
const MAX_WORK_KIB: u64 = 1024 * 1024;
const MAX_LANES: u32 = 64;
const MAX_WAITING: usize = 128;

pub struct Hasher {
    running: Arc<Semaphore>,
    admitted: Semaphore,
}

impl Hasher {
    pub fn new(workers: usize) -> Self {
        let threads = (workers / 2).clamp(1, 4);
        Self { running: Arc::new(Semaphore::new(threads)), admitted: Semaphore::new(threads + MAX_WAITING) }
    }

    pub async fn hash(&self, password: String) -> Result<String> {
        self.run(move || {
            let params = Params::new(OURS.0, OURS.1, OURS.2, None).expect("the parameters are valid");
            let hash = Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
                .hash_password_with_salt(password.as_bytes(), &random::<16>());
            hash.map(|hash| hash.to_string()).map_err(|error| Error::Invalid("password", error.to_string()))
        })
        .await
    }

    pub async fn verify(&self, password: String, hash: &str) -> Result<bool> {
        let hash = parse(hash).map_err(|why| Error::Invalid("hash", why.into()))?;
        self.run(move || match Argon2::default().verify_password(password.as_bytes(), &hash) {
            Ok(()) => Ok(true),
            Err(argon2::password_hash::Error::PasswordInvalid) => Ok(false),
            Err(error) => Err(Error::Invalid("hash", format!("cannot be checked: {error}"))),
        })
        .await
    }

    async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let _admitted = self.admitted.try_acquire().map_err(|_| Error::Busy)?;
        let running = self.running.clone().acquire_owned().await.map_err(|_| Error::Busy)?;
        let (done, result) = oneshot::channel();
        let thread = std::thread::Builder::new().name("password".into()).spawn(move || {
            // On Linux each thread has a priority of its own, and requests then go first on a shared core.
            #[cfg(target_os = "linux")]
            let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 10);
            let _ = done.send(work());
            drop(running);
        });
        thread.map_err(|_| Error::Busy)?;
        result.await.map_err(|_| Error::Busy)?
    }
}

fn parse(text: &str) -> std::result::Result<PasswordHash, &'static str> {
    const NOT_ARGON2: &str = "is not an Argon2 hash in PHC format";
    // Django and Spring Security put the scheme's name in front.
    let text = ["argon2", "{argon2}"].iter().find_map(|prefix| text.strip_prefix(prefix)).unwrap_or(text);
    let mut hash = PasswordHash::new(text).map_err(|_| NOT_ARGON2)?;
    if Algorithm::try_from(hash.algorithm.as_str()).is_err() || hash.salt.is_none() || hash.hash.is_none() {
        return Err(NOT_ARGON2);
    }
    // Hashes from before Argon2 1.3 name no version.
    hash.version.get_or_insert(Version::V0x10.into());
    let params = Params::try_from(&hash).map_err(|_| "has parameters that Argon2 does not allow")?;
    let work = u64::from(params.m_cost()) * u64::from(params.t_cost());
    if params.m_cost() > MAX_MEMORY_KIB || work > MAX_WORK_KIB || params.p_cost() > MAX_LANES {
        return Err("asks for too much: the limits are 128 MiB, 1 GiB of memory times passes, and 64 lanes");
    }
    Ok(hash)
}
