//! What the gateway needs of a Redis server, checked with commands that managed services allow.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use redis::{Cmd, Value, cmd};

use super::connections::Connections;
use super::dial::CONNECT_TIMEOUT;
use crate::store::{Error, Result};

const ROLE_CHECK_EVERY: Duration = Duration::from_millis(500);
const POLICY_CHECK_EVERY: Duration = Duration::from_secs(60);

/// Fails if Redis lacks or forbids any of the named commands. Other refusals, such as that of a full
/// server, will pass, and sessions can be read meanwhile.
pub async fn check_commands(connections: &Connections, probes: Vec<(&str, Cmd)>) -> Result<()> {
    let answers = join_all(probes.iter().map(|(_, probe)| connections.ask(probe))).await;
    let mut refused = Vec::new();
    for ((name, _), answer) in probes.iter().zip(answers) {
        // The removal script's error joins those of DEL and GETDEL. It is a refusal only if both
        // are forbidden.
        if answer?.is_err_and(|error| error.to_string().split("; with ").all(says_forbidden)) {
            refused.push(*name);
        }
    }
    if refused.is_empty() {
        return Ok(());
    }
    Err(Error::Unavailable(format!(
        "Redis lacks or forbids commands that the gateway needs: {}; allow them for this user, on the keys of store.prefix",
        refused.join(", ")
    )))
}

/// Watches for the server losing its primary, and for a policy that evicts. Runs until it is dropped.
pub async fn watch(connections: Arc<Connections>) {
    let role = async {
        loop {
            tokio::time::sleep(ROLE_CHECK_EVERY).await;
            connections.check_role().await;
        }
    };
    tokio::join!(role, watch_eviction(&connections));
}

async fn watch_eviction(connections: &Connections) {
    let mut last_policy = None;
    loop {
        let asked =
            tokio::time::timeout(2 * CONNECT_TIMEOUT, connections.ask(cmd("INFO").arg("memory"))).await;
        let Ok(Ok(answer)) = asked else {
            tokio::time::sleep(Duration::from_secs(1)).await;
            continue;
        };
        let info = match answer {
            Ok(info) => info,
            Err(error) => {
                return tracing::info!(%error, "Redis refuses INFO, so its eviction policy is not checked");
            }
        };
        let policy = evicting_policy(&info);
        metrics::gauge!("reftoken_store_eviction_enabled").set(u8::from(policy.is_some()));
        if policy.is_some() && policy != last_policy {
            tracing::warn!(
                policy,
                "Redis evicts keys when it is full, which logs users out and hides sessions from revocation; \
                 set maxmemory-policy to noeviction"
            );
        }
        last_policy = policy;
        tokio::time::sleep(POLICY_CHECK_EVERY).await;
    }
}

/// The policy in an answer to `INFO`, unless it is `noeviction`. A Cluster answers for each node.
fn evicting_policy(info: &Value) -> Option<String> {
    match info {
        Value::Map(nodes) => nodes.iter().find_map(|(_, info)| evicting_policy(info)),
        Value::Array(nodes) => nodes.iter().find_map(evicting_policy),
        text => {
            let text: String = redis::from_redis_value_ref(text).ok()?;
            let policy = text.lines().find_map(|line| line.strip_prefix("maxmemory_policy:"))?;
            (policy != "noeviction").then(|| policy.to_owned())
        }
    }
}

/// Servers word this in several ways, and differently again inside a script.
fn says_forbidden(error: &str) -> bool {
    let error = error.to_ascii_lowercase();
    ["unknown", "noperm", "no permissions", "can't run", "can't access"]
        .iter()
        .any(|words| error.contains(words))
}
