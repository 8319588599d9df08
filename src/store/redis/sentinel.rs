//! Asking the Sentinels which server is the primary.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use redis::{ErrorKind, RedisConnectionInfo, RedisError, RedisResult};
use tokio::time::{Instant, timeout_at};

use super::dial::{Address, CONNECT_TIMEOUT, Dialer, Node, within};

/// How long a request waits for the other Sentinels once one has answered. It waits up to
/// `FIRST_ANSWER` for the first.
const STRAGGLERS: Duration = Duration::from_millis(20);
const FIRST_ANSWER: Duration = Duration::from_millis(100);
const ANSWER: Duration = Duration::from_secs(1);

pub struct Sentinels {
    name: String,
    dialer: Dialer,
    login: RedisConnectionInfo,
    sentinels: Vec<(Address, Mutex<Option<Node>>)>,
    /// The last known primary and its epoch. It is kept while no Sentinel answers, since the primary may be well.
    primary: Mutex<Option<(u64, Address)>>,
}

impl Sentinels {
    pub fn new(name: &str, addresses: &[Address], dialer: Dialer, login: RedisConnectionInfo) -> Self {
        let sentinels = addresses.iter().map(|address| (address.clone(), Mutex::default())).collect();
        Self { name: name.to_owned(), dialer, login, sentinels, primary: Mutex::default() }
    }

    /// The primary, for a new connection.
    pub async fn find(&self) -> RedisResult<Address> {
        let asked = self.ask_all(true, STRAGGLERS).await;
        let known = self.primary.lock().clone();
        known.map(|(_, address)| address).ok_or_else(|| asked.err().unwrap_or_else(not_connected))
    }

    /// Asks over the connections that are open, for a request that is waiting.
    pub async fn confirm(&self) {
        let _ = within(FIRST_ANSWER, self.ask_all(false, STRAGGLERS)).await;
    }

    /// Asks in the background, and gives every Sentinel the time to connect and answer.
    pub async fn poll(&self) {
        let _ = self.ask_all(true, CONNECT_TIMEOUT + ANSWER).await;
    }

    pub fn names_other_than(&self, address: &Address) -> bool {
        self.primary.lock().as_ref().is_some_and(|(_, primary)| primary != address)
    }

    /// During a failover the Sentinels disagree, and the one with the highest epoch is right.
    async fn ask_all(&self, may_connect: bool, patience: Duration) -> RedisResult<()> {
        let before = self.primary.lock().clone();
        let mut pending: FuturesUnordered<_> =
            (0..self.sentinels.len()).map(|at| self.ask(at, may_connect)).collect();
        let (mut answers, mut failure) = (Vec::new(), not_connected());
        let mut deadline = Instant::now() + CONNECT_TIMEOUT + ANSWER;
        while let Ok(Some(answer)) = timeout_at(deadline, pending.next()).await {
            match answer {
                Ok(answer) => {
                    deadline = deadline.min(Instant::now() + patience);
                    self.believe(&answer, |known| answer.0 > known.0);
                    answers.push(answer);
                }
                Err(error) => failure = error,
            }
        }
        let best = answers
            .iter()
            .max()
            .ok_or_else(|| (ErrorKind::Io, "no Sentinel names a primary", failure.to_string()))?;
        // Sentinels that were set up anew count epochs from zero, so a lower epoch can be right. It is
        // believed only if all of them answered, since otherwise those that did may just be behind.
        if answers.len() == self.sentinels.len() {
            self.believe(best, |known| Some(known) == before.as_ref());
        }
        Ok(())
    }

    fn believe(&self, answer: &(u64, Address), outranks: impl FnOnce(&(u64, Address)) -> bool) {
        let mut primary = self.primary.lock();
        if primary.as_ref().is_none_or(|known| known != answer && outranks(known)) {
            let (epoch, (host, port)) = &*primary.insert(answer.clone());
            tracing::info!(host, port, epoch, "the Sentinels name a Redis primary");
        }
    }

    async fn ask(&self, at: usize, may_connect: bool) -> RedisResult<(u64, Address)> {
        let (sentinel, slot) = &self.sentinels[at];
        let open = slot.lock().clone();
        let mut connection = match open {
            Some(connection) => connection,
            None if may_connect => self.dialer.node(sentinel, &self.login).await?,
            None => return Err(not_connected()),
        };
        let mut questions = redis::pipe();
        for question in ["GET-MASTER-ADDR-BY-NAME", "MASTER"] {
            questions.cmd("SENTINEL").arg(question).arg(&self.name);
        }
        let answer =
            within(ANSWER, questions.query_async::<(Address, HashMap<String, String>)>(&mut connection))
                .await;
        *slot.lock() = answer.is_ok().then_some(connection);
        let (address, state) = answer?;
        Ok((state.get("config-epoch").and_then(|epoch| epoch.parse().ok()).unwrap_or(0), address))
    }
}

fn not_connected() -> RedisError {
    (ErrorKind::Io, "not connected").into()
}
