//! Real Redis servers: alone, with a replica and Sentinels, and as a Cluster.

use std::process::{Child, Command, Stdio};

use futures_util::future::join_all;
use redis::{FromRedisValue, RedisResult, ToRedisArgs};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{eventually, free_port};

/// The default user's password on a server that has one, and so the tests' own login.
const PASSWORD: &str = "default-password";

pub struct Redis {
    pub port: u16,
    child: Option<Child>,
    folder: TempDir,
    sentinel: bool,
    password: bool,
}

impl Redis {
    /// `settings` are lines of redis.conf. The line `requirepass` gets its password here.
    pub async fn start(settings: &[&str]) -> Self {
        let mut redis = Self::stopped(settings);
        redis.restart().await;
        redis
    }

    pub fn stopped(settings: &[&str]) -> Self {
        let (port, folder) = (free_port(), TempDir::new().unwrap());
        let own = settings
            .join("\n")
            .replace("requirepass", &format!("requirepass {PASSWORD}\nmasterauth {PASSWORD}"));
        let sentinel = own.contains("sentinel monitor");
        let data = if sentinel { "" } else { "save \"\"\nrepl-diskless-sync-delay 0" };
        std::fs::write(
            folder.path().join("redis.conf"),
            format!("port {port}\nbind 127.0.0.1 -::1\n{data}\n{own}\n"),
        )
        .unwrap();
        Self { port, child: None, folder, sentinel, password: own.contains(PASSWORD) }
    }

    pub async fn restart(&mut self) {
        self.kill();
        let mut command = Command::new("redis-server");
        command
            .arg(self.folder.path().join("redis.conf"))
            .args(self.sentinel.then_some("--sentinel"))
            .current_dir(self.folder.path());
        self.child =
            Some(command.stdout(Stdio::null()).spawn().expect("these tests need redis-server on the PATH"));
        eventually("Redis answers", async || self.try_ask::<()>(&["PING"]).await.is_ok()).await;
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().unwrap()), signal).unwrap();
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.address())
    }

    pub async fn ask<T: FromRedisValue>(&self, words: &[&str]) -> T {
        self.try_ask(words).await.unwrap()
    }

    pub async fn try_ask<T: FromRedisValue>(&self, words: impl ToRedisArgs) -> RedisResult<T> {
        let url = if self.password { format!("redis://:{PASSWORD}@{}", self.address()) } else { self.url() };
        let patient = redis::AsyncConnectionConfig::new()
            .set_response_timeout(Some(super::PATIENCE))
            .set_connection_timeout(None);
        let mut connection =
            redis::Client::open(url)?.get_multiplexed_async_connection_with_config(&patient).await?;
        redis::Cmd::new().arg(words).query_async(&mut connection).await
    }

    pub async fn keys(&self, pattern: &str) -> Vec<String> {
        self.ask(&["KEYS", pattern]).await
    }

    /// How often clients have sent this command.
    pub async fn calls(&self, command: &str) -> usize {
        let stats: String = self.ask(&["INFO", "commandstats"]).await;
        stats
            .split(&format!("cmdstat_{command}:calls="))
            .nth(1)
            .map_or(0, |rest| rest.split(',').next().unwrap().parse().unwrap())
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}

pub struct Sentinels {
    pub primary: Redis,
    pub replica: Redis,
    pub sentinels: Vec<Redis>,
}

impl Sentinels {
    pub const PASSWORD: &str = PASSWORD;

    /// The Sentinels ask for a password.
    pub async fn start() -> Self {
        let primary = Redis::start(&[]).await;
        let replica = Redis::start(&[&format!("replicaof 127.0.0.1 {}", primary.port)]).await;
        eventually("the replica is in step", async || {
            replica.ask::<String>(&["INFO", "replication"]).await.contains("master_link_status:up")
        })
        .await;
        let settings = [
            &format!("sentinel monitor main 127.0.0.1 {} 2", primary.port),
            "sentinel down-after-milliseconds main 2000",
            "sentinel failover-timeout main 3000",
            "requirepass",
        ];
        let sentinels = join_all((0..3).map(|_| Redis::start(&settings))).await;
        for sentinel in &sentinels {
            eventually("the Sentinels know each other and the replica", async || {
                sentinel.ask::<String>(&["INFO", "sentinel"]).await.contains("slaves=1,sentinels=3")
            })
            .await;
        }
        Self { primary, replica, sentinels }
    }

    pub fn url(&self) -> String {
        format!("redis+sentinel://{}/main", addresses(&self.sentinels))
    }

    /// Waits until the replica has all that was written so far.
    pub async fn replicated(&self) {
        let mark = fastrand::u64(..).to_string();
        self.primary.ask::<()>(&["SET", "mark", &mark]).await;
        eventually("the replica catches up", async || {
            self.replica.ask::<Option<String>>(&["GET", "mark"]).await.as_ref() == Some(&mark)
        })
        .await;
    }
}

pub struct Cluster(pub Vec<Redis>);

impl Cluster {
    pub async fn start() -> Self {
        Self::start_with(String::new).await
    }

    /// `more` gives further settings for each node.
    pub async fn start_with(more: impl Fn() -> String) -> Self {
        let buses: Vec<_> = (0..3).map(|_| free_port().to_string()).collect();
        let nodes = join_all(buses.iter().map(async |bus| {
            Redis::start(&["cluster-enabled yes", &format!("cluster-port {bus}"), &more()]).await
        }))
        .await;
        for (at, (node, slots)) in
            nodes.iter().zip([["0", "5460"], ["5461", "10922"], ["10923", "16383"]]).enumerate()
        {
            node.ask::<()>(&["CLUSTER", "ADDSLOTSRANGE", slots[0], slots[1]]).await;
            node.ask::<()>(&["CLUSTER", "SET-CONFIG-EPOCH", &(at + 1).to_string()]).await;
        }
        for node in &nodes[1..] {
            node.ask::<()>(&["CLUSTER", "MEET", "127.0.0.1", &nodes[0].port.to_string(), &buses[0]]).await;
        }
        for node in &nodes {
            eventually("the Cluster forms", async || {
                node.ask::<String>(&["CLUSTER", "INFO"]).await.contains("cluster_state:ok")
            })
            .await;
        }
        Self(nodes)
    }

    pub fn url(&self) -> String {
        format!("redis+cluster://{}", addresses(&self.0))
    }

    /// Moves the slot of `key` from the first node to the second, step by step as redis-cli does.
    pub async fn move_slot_of(&self, key: &str) {
        let (from, to) = (&self.0[0], &self.0[1]);
        let slot = from.ask::<u16>(&["CLUSTER", "KEYSLOT", key]).await.to_string();
        let (from_id, to_id): (String, String) =
            (from.ask(&["CLUSTER", "MYID"]).await, to.ask(&["CLUSTER", "MYID"]).await);
        to.ask::<()>(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &from_id]).await;
        from.ask::<()>(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &to_id]).await;
        for key in from.ask::<Vec<String>>(&["CLUSTER", "GETKEYSINSLOT", &slot, "1000"]).await {
            from.ask::<()>(&["MIGRATE", "127.0.0.1", &to.port.to_string(), &key, "0", "10000"]).await;
        }
        super::pause(50).await;
        for node in [to, from, &self.0[2]] {
            node.ask::<()>(&["CLUSTER", "SETSLOT", &slot, "NODE", &to_id]).await;
        }
    }
}

fn addresses(servers: &[Redis]) -> String {
    servers.iter().map(Redis::address).collect::<Vec<_>>().join(",")
}
