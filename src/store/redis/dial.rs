//! Opening a connection to one Redis server.
//!
//! The redis crate has no place for a certificate verifier. So the socket and its TLS are made here,
//! and `store.ca` means what every other CA setting does.

use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::{ConnectionLike, MultiplexedConnection, PubSub};
use redis::cluster_async::Connect;
use redis::{
    AsyncConnectionConfig, Cmd, ConnectionAddr, IntoConnectionInfo, Pipeline, RedisConnectionInfo,
    RedisFuture, RedisResult, Value,
};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;
use tokio_util::task::AbortOnDropHandle;

use crate::config;
use crate::crypto::trust;

pub type Address = (String, u16);

/// A connect outlives the request that asked for it, so a slow handshake still serves the next one.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// The TLS settings of each open store, oldest first. The Cluster client dials through a function
/// that cannot be passed any state, so that function finds them here. There are two only while a
/// reload replaces the store.
static TLS_SETTINGS: Mutex<Vec<Weak<ClientConfig>>> = Mutex::new(Vec::new());

#[derive(Clone)]
pub struct Dialer {
    tls: Option<Arc<ClientConfig>>,
}

/// A connection on which commands pipeline. It closes when its last clone is dropped.
#[derive(Clone)]
pub struct Node {
    connection: MultiplexedConnection,
    _driver: Arc<AbortOnDropHandle<()>>,
}

impl Dialer {
    pub fn new(settings: &config::Redis) -> Self {
        let tls = settings.tls.then(|| Arc::new(trust::client_config(settings.ca.as_ref())));
        let mut known = TLS_SETTINGS.lock();
        known.retain(|settings| settings.strong_count() > 0);
        known.extend(tls.as_ref().map(Arc::downgrade));
        Self { tls }
    }

    pub async fn node(&self, address: &Address, login: &RedisConnectionInfo) -> RedisResult<Node> {
        // Callers have a timeout of their own.
        let options = AsyncConnectionConfig::new().set_response_timeout(None).set_pipeline_buffer_size(1024);
        self.node_with(address, login, options).await
    }

    pub async fn subscriber(&self, address: &Address, login: &RedisConnectionInfo) -> RedisResult<PubSub> {
        within(CONNECT_TIMEOUT, async { PubSub::new(login, self.socket(address).await?).await }).await
    }

    async fn node_with(
        &self,
        address: &Address,
        login: &RedisConnectionInfo,
        options: AsyncConnectionConfig,
    ) -> RedisResult<Node> {
        within(CONNECT_TIMEOUT, async {
            let socket = self.socket(address).await?;
            let (connection, driver) = MultiplexedConnection::new_with_config(login, socket, options).await?;
            Ok(Node { connection, _driver: Arc::new(AbortOnDropHandle::new(tokio::spawn(driver))) })
        })
        .await
    }

    async fn socket(
        &self,
        (host, port): &Address,
    ) -> io::Result<Either<TcpStream, Box<TlsStream<TcpStream>>>> {
        let tcp = crate::dial::connect(host, *port).await?;
        tcp.set_nodelay(true)?;
        let Some(tls) = &self.tls else { return Ok(Either::Left(tcp)) };
        let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
        Ok(Either::Right(Box::new(TlsConnector::from(tls.clone()).connect(name, tcp).await?)))
    }
}

impl Connect for Node {
    fn connect_with_config<'a, T>(info: T, options: AsyncConnectionConfig) -> RedisFuture<'a, Self>
    where
        T: IntoConnectionInfo + Send + 'a,
    {
        Box::pin(async move {
            let info = info.into_connection_info()?;
            let (tls, host, port) = match info.addr() {
                ConnectionAddr::Tcp(host, port) => (None, host, port),
                ConnectionAddr::TcpTls { host, port, .. } => {
                    let newest = TLS_SETTINGS.lock().iter().rev().find_map(Weak::upgrade);
                    (Some(newest.ok_or_else(|| io::Error::other("the store has closed"))?), host, port)
                }
                _ => return Err(io::Error::other("a Cluster node has no TCP address").into()),
            };
            Dialer { tls }.node_with(&(host.clone(), *port), info.redis_settings(), options).await
        })
    }
}

impl ConnectionLike for Node {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        self.connection.req_packed_command(command)
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        commands: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        self.connection.req_packed_commands(commands, offset, count)
    }

    fn get_db(&self) -> i64 {
        self.connection.get_db()
    }
}

pub async fn within<T>(limit: Duration, work: impl Future<Output = RedisResult<T>>) -> RedisResult<T> {
    tokio::time::timeout(limit, work).await.map_err(io::Error::from)?
}
