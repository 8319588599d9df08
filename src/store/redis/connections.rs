//! The pool, and what happens to it when a command fails.
//!
//! Writes take a pooled connection. Reads all share one, on which they pipeline; each reply goes to
//! its own caller, or nowhere if that caller has left.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use bb8_redis::bb8::{self, ManageConnection, Pool, PooledConnection};
use futures_util::future::join_all;
use redis::{Cmd, ErrorKind, FromRedisValue, RedisError, RedisResult, ServerErrorKind, Value};
use tokio::sync::watch;

use super::dial::CONNECT_TIMEOUT;
use super::servers::{Connection, Servers};
use crate::store::{Error, Result};

const POOL_SIZE: u32 = 8;

pub struct Connections {
    servers: Arc<Servers>,
    pool: Pool<Manager>,
    reader: ArcSwapOption<Connection>,
    /// bb8 does not report a failed connect, and lets its callers time out. So callers watch this
    /// channel too.
    connect_errors: watch::Sender<String>,
}

/// In place of bb8-redis's manager, which pings on every checkout and knows no Sentinel or Cluster.
struct Manager {
    servers: Arc<Servers>,
    errors: watch::Sender<String>,
}

impl Connections {
    pub fn new(servers: Arc<Servers>) -> Self {
        let connect_errors = watch::Sender::new(String::new());
        let manager = Manager { servers: servers.clone(), errors: connect_errors.clone() };
        let pool = bb8::Pool::builder().max_size(POOL_SIZE).retry_connection(false).build_unchecked(manager);
        Self { servers, pool, reader: ArcSwapOption::empty(), connect_errors }
    }

    /// Runs a read. If the answer is not `conclusive`, as a miss is not, it counts only once the server is
    /// confirmed to be the current primary.
    pub async fn read<T: FromRedisValue>(&self, command: &Cmd, conclusive: fn(&T) -> bool) -> Result<T> {
        let mut first_try = true;
        loop {
            let connection = self.reader().await?;
            let answer = connection.query(command).await;
            if answer.as_ref().is_ok_and(conclusive) {
                return answer.map_err(describe);
            }
            let answer = match answer {
                Ok(value) => Box::pin(self.servers.check_role(&connection)).await.map(|()| value),
                failed => failed,
            };
            if let Some(settled) = Box::pin(self.settle(&connection, answer, &mut first_try)).await {
                return settled;
            }
        }
    }

    /// Runs the commands as one pipeline. Each must be safe to repeat.
    pub async fn write<T: FromRedisValue>(&self, commands: &[Cmd]) -> Result<Vec<T>> {
        if commands.is_empty() {
            return Ok(Vec::new());
        }
        let mut first_try = true;
        loop {
            let connection = self.check_out().await?;
            // All are sent before any failure counts, so that one dead shard spares the others.
            let answers = join_all(commands.iter().map(|command| connection.query(command))).await;
            let answers: RedisResult<Vec<T>> = answers.into_iter().collect();
            if let Some(settled) = self.settle(&connection, answers, &mut first_try).await {
                return settled;
            }
        }
    }

    /// Gives Redis's own answer, which may be a refusal. The outer error means that it gave none.
    pub async fn ask(&self, command: &Cmd) -> Result<RedisResult<Value>> {
        let connection = self.reader().await?;
        match connection.query(command).await {
            Err(error) if error.is_io_error() => {
                self.servers.retire(&connection);
                Err(describe(error))
            }
            answer => Ok(answer),
        }
    }

    /// Gives up the connections if their server has become a replica that is cut off.
    pub async fn check_role(&self) {
        let Some(reader) = self.reader.load_full().filter(|reader| self.servers.is_current(reader)) else {
            return;
        };
        if let Ok(Err(_)) = tokio::time::timeout(CONNECT_TIMEOUT, self.servers.check_role(&reader)).await {
            self.servers.retire(&reader);
        }
    }

    pub fn suspect(&self) {
        self.servers.suspect();
    }

    /// The outcome of a command, or `None` if it deserves one more try on a new connection: Redis
    /// closed this one while it was idle, or is no longer the primary.
    async fn settle<T>(
        &self,
        connection: &Connection,
        answer: RedisResult<T>,
        first_try: &mut bool,
    ) -> Option<Result<T>> {
        let error = match answer {
            Ok(value) if self.servers.is_primary(connection).await => return Some(Ok(value)),
            Ok(_) => Error::Unavailable("Redis: the primary is changing".into()),
            Err(error) if spoils_connection(&error) => describe(error),
            Err(error) => return Some(Err(describe(error))),
        };
        self.servers.retire(connection);
        (!std::mem::take(first_try)).then_some(Err(error))
    }

    async fn reader(&self) -> Result<Arc<Connection>> {
        match self.reader.load_full().filter(|reader| self.servers.is_current(reader)) {
            Some(reader) => Ok(reader),
            None => Box::pin(self.new_reader()).await,
        }
    }

    async fn new_reader(&self) -> Result<Arc<Connection>> {
        let reader = Arc::new(self.check_out().await?.clone());
        self.reader.store(Some(reader.clone()));
        Ok(reader)
    }

    async fn check_out(&self) -> Result<PooledConnection<'_, Manager>> {
        let mut errors = self.connect_errors.subscribe();
        tokio::select! {
            biased;
            connection = self.pool.get() => connection.map_err(|error| Error::Unavailable(format!("Redis: {error}"))),
            _ = errors.changed() => Err(Error::Unavailable(format!("cannot connect to Redis: {}", *errors.borrow()))),
        }
    }
}

impl ManageConnection for Manager {
    type Connection = Connection;
    type Error = RedisError;

    async fn connect(&self) -> RedisResult<Connection> {
        self.servers.connect().await.inspect_err(|error| drop(self.errors.send_replace(error.to_string())))
    }

    async fn is_valid(&self, connection: &mut Connection) -> RedisResult<()> {
        if self.has_broken(connection) {
            Err((ErrorKind::Io, "the connection was retired").into())
        } else {
            Ok(())
        }
    }

    fn has_broken(&self, connection: &mut Connection) -> bool {
        !self.servers.is_current(connection)
    }
}

fn spoils_connection(error: &RedisError) -> bool {
    error.is_io_error()
        || error.is_unrecoverable_error()
        || matches!(error.kind(), ErrorKind::Server(ServerErrorKind::ReadOnly | ServerErrorKind::MasterDown))
        // Redis 6 wraps an error raised inside a script.
        || error.detail().is_some_and(|detail| detail.contains("READONLY"))
}

fn describe(error: RedisError) -> Error {
    let text = format!("Redis: {error}");
    if text.contains("OOM") { Error::Full(text) } else { Error::Unavailable(text) }
}
