//! How to reach the right server in each topology, and when a connection to it is no longer trusted.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::aio::PubSub;
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::{
    Cmd, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue, IntoConnectionInfo, RedisConnectionInfo,
    RedisResult, Value,
};

use super::cluster::Cluster;
use super::dial::{Address, CONNECT_TIMEOUT, Dialer, Node, within};
use super::sentinel::Sentinels;
use crate::config::{self, Topology};
use crate::crypto::Secret;

const FOLLOW_EVERY: Duration = Duration::from_millis(250);

pub struct Servers {
    settings: config::Redis,
    dialer: Dialer,
    kind: Kind,
    timeout: Duration,
    /// Connections from an earlier generation are not used again.
    generation: AtomicU64,
    connected_at: Mutex<Instant>,
    next_seed: AtomicUsize,
    role: OptionalCommand,
    /// Tells a replica where ROLE is denied. No ACL can deny it.
    hello: OptionalCommand,
}

enum Kind {
    Standalone,
    Sentinel(Box<Sentinels>),
    Cluster(Box<Cluster>),
}

#[derive(Clone)]
pub struct Connection {
    link: Link,
    generation: u64,
}

#[derive(Clone)]
enum Link {
    Server(Node, Address),
    Cluster(ClusterConnection<Node>),
}

/// A command that a managed service or an ACL may deny. Once denied, it is not sent again.
struct OptionalCommand {
    command: Cmd,
    is_denied: AtomicBool,
}

impl Servers {
    pub fn new(settings: &config::Redis, timeout: Duration) -> RedisResult<Self> {
        let dialer = Dialer::new(settings);
        let kind = match &settings.topology {
            Topology::Standalone => Kind::Standalone,
            Topology::Sentinel { primary } => {
                let login =
                    with_password(RedisConnectionInfo::default(), settings.sentinel_password.as_ref());
                Kind::Sentinel(Box::new(Sentinels::new(primary, &settings.nodes, dialer.clone(), login)))
            }
            Topology::Cluster => {
                let seeds =
                    settings.nodes.iter().map(|node| connection_info(settings, node, login(settings)));
                let builder = ClusterClientBuilder::new(seeds.collect::<RedisResult<Vec<_>>>()?)
                    .connection_timeout(CONNECT_TIMEOUT)
                    // Enough to follow a redirect or wait out a moving key, within a request's time.
                    .retries(5)
                    .min_retry_wait(1)
                    .max_retry_wait(20);
                Kind::Cluster(Box::new(Cluster::new(builder.build()?)))
            }
        };
        let connected_at = Mutex::new(Instant::now());
        Ok(Self {
            settings: settings.clone(),
            dialer,
            kind,
            timeout,
            generation: AtomicU64::new(0),
            connected_at,
            next_seed: AtomicUsize::new(0),
            role: OptionalCommand::new(redis::cmd("ROLE")),
            hello: OptionalCommand::new(redis::cmd("HELLO").arg(2).clone()),
        })
    }

    pub async fn connect(&self) -> RedisResult<Connection> {
        let link = match &self.kind {
            Kind::Cluster(cluster) => Link::Cluster(cluster.connection().await?),
            _ => {
                let address = self.one_server().await?;
                Link::Server(self.dialer.node(&address, &login(&self.settings)).await?, address)
            }
        };
        // The generation is read after connecting. Requests that timed out in the meantime used other
        // connections, and must not retire this one.
        let connection = Connection { link, generation: self.generation.load(Relaxed) };
        *self.connected_at.lock() = Instant::now();
        within(CONNECT_TIMEOUT, self.verify_role(&connection)).await?;
        Ok(connection)
    }

    /// Fails if a standalone server has become a replica that is cut off from its primary. Such a server
    /// answers reads as if nothing were wrong: ended sessions live on in it, and new ones never arrive.
    pub async fn check_role(&self, connection: &Connection) -> RedisResult<()> {
        match self.kind {
            Kind::Standalone => self.verify_role(connection).await,
            Kind::Sentinel(_) | Kind::Cluster(_) => Ok(()),
        }
    }

    async fn verify_role(&self, connection: &Connection) -> RedisResult<()> {
        if matches!(self.kind, Kind::Cluster(_)) {
            return Ok(());
        }
        let says =
            |answer: &[Value], at: usize, word: &str| answer.get(at) == Some(&Value::BulkString(word.into()));
        let (is_primary, follows_primary) = match self.role.ask(connection).await? {
            Some(role) => (says(&role, 0, "master"), says(&role, 3, "connected")),
            // HELLO does not say whether a replica still follows its primary, so any replica counts as cut off.
            None => {
                let hello = self.hello.ask(connection).await?.unwrap_or_default();
                (!hello.chunks(2).any(|pair| says(pair, 0, "role") && says(pair, 1, "replica")), false)
            }
        };
        let why = match self.kind {
            _ if is_primary => return Ok(()),
            // Sentinels can lag behind a failover.
            Kind::Sentinel(_) => "the server that the Sentinels name is not a primary",
            _ if follows_primary => return Ok(()),
            _ => "the server is a replica that may have lost its primary; point store.url at the primary",
        };
        Err((ErrorKind::Io, why).into())
    }

    /// A connection for hearing announcements, and the server that it leads to.
    pub async fn subscriber(&self) -> RedisResult<(PubSub, Address)> {
        let address = self.one_server().await?;
        Ok((self.dialer.subscriber(&address, &login(&self.settings)).await?, address))
    }

    /// The server, the primary, or in a Cluster each seed in turn.
    async fn one_server(&self) -> RedisResult<Address> {
        let nodes = &self.settings.nodes;
        Ok(match &self.kind {
            Kind::Sentinel(sentinels) => sentinels.find().await?,
            _ => nodes[self.next_seed.fetch_add(1, Relaxed) % nodes.len()].clone(),
        })
    }

    pub fn is_current(&self, connection: &Connection) -> bool {
        let deposed = matches!(&connection.link, Link::Server(_, address) if self.is_deposed(address));
        connection.generation == self.generation.load(Relaxed) && !deposed
    }

    /// Whether the Sentinels last named another server as the primary.
    pub fn is_deposed(&self, address: &Address) -> bool {
        matches!(&self.kind, Kind::Sentinel(sentinels) if sentinels.names_other_than(address))
    }

    /// Asks the Sentinels now. For seconds after a failover the old primary still answers as one:
    /// it lacks new sessions, and what is written to it is lost.
    pub async fn is_primary(&self, connection: &Connection) -> bool {
        let (Kind::Sentinel(sentinels), Link::Server(_, address)) = (&self.kind, &connection.link) else {
            return true;
        };
        sentinels.confirm().await;
        !sentinels.names_other_than(address)
    }

    /// Whatever broke one connection has most likely broken its whole generation.
    pub fn retire(&self, connection: &Connection) {
        match &self.kind {
            Kind::Cluster(cluster) => cluster.doubt(),
            _ => {
                _ = self.generation.compare_exchange(
                    connection.generation,
                    connection.generation + 1,
                    Relaxed,
                    Relaxed,
                )
            }
        }
    }

    /// Retires all connections after a timeout, unless they are too new to have caused it.
    pub fn suspect(&self) {
        match &self.kind {
            Kind::Cluster(cluster) => cluster.doubt(),
            _ if self.connected_at.lock().elapsed() > self.timeout => {
                _ = self.generation.fetch_add(1, Relaxed)
            }
            _ => {}
        }
    }

    /// Keeps up with failovers, until dropped.
    pub async fn follow(self: Arc<Self>) {
        loop {
            match &self.kind {
                Kind::Standalone => return,
                Kind::Sentinel(sentinels) => sentinels.poll().await,
                Kind::Cluster(cluster) => {
                    cluster.renew_when_doubted().await;
                    self.generation.fetch_add(1, Relaxed);
                }
            }
            tokio::time::sleep(FOLLOW_EVERY).await;
        }
    }
}

impl OptionalCommand {
    fn new(command: Cmd) -> Self {
        Self { command, is_denied: AtomicBool::new(false) }
    }

    /// Gives `None` if the server refuses the command.
    async fn ask(&self, connection: &Connection) -> RedisResult<Option<Vec<Value>>> {
        if self.is_denied.load(Relaxed) {
            return Ok(None);
        }
        match connection.query(&self.command).await {
            Err(error) if !error.is_io_error() => {
                self.is_denied.store(matches!(error.code(), Some("ERR" | "NOPERM")), Relaxed);
                Ok(None)
            }
            answer => answer.map(Some),
        }
    }
}

impl Connection {
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match &self.link {
            Link::Server(link, _) => command.query_async(&mut link.clone()).await,
            Link::Cluster(link) => command.query_async(&mut link.clone()).await,
        }
    }
}

fn login(settings: &config::Redis) -> RedisConnectionInfo {
    let login = with_password(
        RedisConnectionInfo::default().set_db(settings.database.into()),
        settings.password.as_ref(),
    );
    settings.username.iter().fold(login, RedisConnectionInfo::set_username)
}

fn with_password(login: RedisConnectionInfo, password: Option<&Secret>) -> RedisConnectionInfo {
    let password = password.map(|password| String::from_utf8_lossy(password.expose()));
    password.into_iter().fold(login.set_skip_set_lib_name(), RedisConnectionInfo::set_password)
}

fn connection_info(
    settings: &config::Redis,
    (host, port): &Address,
    login: RedisConnectionInfo,
) -> RedisResult<ConnectionInfo> {
    let address = match settings.tls {
        true => ConnectionAddr::TcpTls { host: host.clone(), port: *port, insecure: false, tls_params: None },
        false => ConnectionAddr::Tcp(host.clone(), *port),
    };
    Ok(address.into_connection_info()?.set_redis_settings(login))
}
