//! The one connection to a Cluster, which itself holds one to each node.
//!
//! It follows redirects and reconnects to nodes that close. It would wait for ever for a node that
//! falls silent, so after a timeout a new connection is made. The old one serves the healthy shards meanwhile.

use redis::RedisResult;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use tokio::sync::{Mutex, Notify};

use super::dial::{CONNECT_TIMEOUT, Node, within};

pub struct Cluster {
    client: ClusterClient,
    connection: Mutex<Option<ClusterConnection<Node>>>,
    doubted: Notify,
}

impl Cluster {
    pub fn new(client: ClusterClient) -> Self {
        Self { client, connection: Mutex::default(), doubted: Notify::new() }
    }

    pub async fn connection(&self) -> RedisResult<ClusterConnection<Node>> {
        let mut connection = self.connection.lock().await;
        match &*connection {
            Some(open) => Ok(open.clone()),
            None => Ok(connection.insert(self.connect().await?).clone()),
        }
    }

    pub fn doubt(&self) {
        self.doubted.notify_one();
    }

    pub async fn renew_when_doubted(&self) {
        self.doubted.notified().await;
        match self.connect().await {
            Ok(new) => *self.connection.lock().await = Some(new),
            Err(error) => tracing::debug!(%error, "no new connection to the Redis Cluster"),
        }
    }

    /// The client waits for every seed, and then for every node that they name.
    async fn connect(&self) -> RedisResult<ClusterConnection<Node>> {
        within(4 * CONNECT_TIMEOUT, self.client.get_async_generic_connection()).await
    }
}
