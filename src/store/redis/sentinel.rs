//! Asking the Sentinels which server is the primary.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{Client, ErrorKind, RedisError, RedisResult};

use super::servers::{Address, multiplexed, within};

/// How long a request waits for the other Sentinels once one has answered, and for the first.
const STRAGGLERS: Duration = Duration::from_millis(20);
const FIRST_ANSWER: Duration = Duration::from_millis(100);
const ANSWER: Duration = Duration::from_secs(1);

pub struct Sentinels {
    name: String,
    sentinels: Vec<(Client, Mutex<Option<MultiplexedConnection>>)>,
    /// Kept while no Sentinel answers: their outage is not the primary's.
    primary: Mutex<Option<Address>>,
}

impl Sentinels {
    pub fn new(name: &str, clients: Vec<Client>) -> Self {
        let sentinels = clients.into_iter().map(|client| (client, Mutex::default())).collect();
        Self { name: name.to_owned(), sentinels, primary: Mutex::default() }
    }

    /// The primary, for a new connection.
    pub async fn find(&self) -> RedisResult<Address> {
        let asked = self.ask_all(true).await;
        asked.or_else(|error| self.primary.lock().clone().ok_or(error))
    }

    /// Asks over the connections that are open, for a request that is waiting.
    pub async fn confirm(&self) {
        let _ = within(FIRST_ANSWER, self.ask_all(false)).await;
    }

    /// Asks in the background, and gives every Sentinel the time to connect.
    pub async fn poll(&self) {
        let absent = (0..self.sentinels.len()).filter(|at| self.sentinels[*at].1.lock().is_none());
        let reconnect = futures_util::future::join_all(absent.map(|at| self.ask(at, true)));
        let _ = tokio::join!(self.ask_all(false), reconnect);
    }

    pub fn names_other_than(&self, address: &Address) -> bool {
        self.primary.lock().as_ref().is_some_and(|primary| primary != address)
    }

    /// During a failover the Sentinels disagree, and the one with the highest epoch is right.
    async fn ask_all(&self, may_connect: bool) -> RedisResult<Address> {
        let mut answers: FuturesUnordered<_> =
            (0..self.sentinels.len()).map(|at| self.ask(at, may_connect)).collect();
        let mut failure = not_connected();
        let mut best = loop {
            match answers.next().await {
                Some(Ok(answer)) => break answer,
                Some(Err(error)) => failure = error,
                None => {
                    return Err((ErrorKind::Io, "no Sentinel names a primary", failure.to_string()).into());
                }
            }
        };
        let deadline = tokio::time::Instant::now() + STRAGGLERS;
        while let Ok(Some(answer)) = tokio::time::timeout_at(deadline, answers.next()).await {
            best = answer.into_iter().fold(best, Ord::max);
        }
        let (_, address) = best;
        if self.primary.lock().replace(address.clone()).as_ref() != Some(&address) {
            tracing::info!(host = address.0, port = address.1, "the Sentinels name a Redis primary");
        }
        Ok(address)
    }

    async fn ask(&self, at: usize, may_connect: bool) -> RedisResult<(u64, Address)> {
        let (client, slot) = &self.sentinels[at];
        let open = slot.lock().clone();
        let mut connection = match open {
            Some(connection) => connection,
            None if may_connect => multiplexed(client).await?,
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
