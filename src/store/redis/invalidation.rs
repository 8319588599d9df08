//! Hearing of the records that other replicas end.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use redis::{ErrorKind, RedisResult};

use super::dial::{CONNECT_TIMEOUT, within};
use super::servers::Servers;
use crate::store::Id;
use crate::store::cache::Cache;

/// How often the subscription is checked, and how often a lost one is tried again.
const TICK: Duration = Duration::from_millis(500);

pub async fn listen_forever(servers: Arc<Servers>, channel: String, cache: Arc<Cache>) {
    let mut reported = false;
    loop {
        let began = Instant::now();
        let Err(error) = listen(&servers, &channel, &cache, &mut reported).await;
        if !std::mem::replace(&mut reported, true) {
            tracing::warn!(%error, "not subscribed to Redis; other replicas' logouts take up to store.cache_ttl");
        }
        tokio::time::sleep(TICK.saturating_sub(began.elapsed())).await;
    }
}

async fn listen(
    servers: &Servers,
    channel: &str,
    cache: &Cache,
    reported: &mut bool,
) -> RedisResult<Infallible> {
    let (subscriber, address) = servers.subscriber().await?;
    let (mut commands, mut messages) = subscriber.split();
    within(CONNECT_TIMEOUT, commands.subscribe(channel)).await?;
    // Whatever was announced while nobody listened is lost.
    cache.forget_all();
    *reported = false;
    tracing::debug!("subscribed to other replicas' logouts");

    let hear = async {
        while let Some(message) = messages.next().await {
            message.get_payload_bytes().as_chunks().0.iter().for_each(|id| cache.forget(Id(*id)));
        }
        Err((ErrorKind::Io, "Redis closed the connection").into())
    };
    let check = async {
        while !servers.is_deposed(&address) {
            within(CONNECT_TIMEOUT, commands.ping::<()>()).await?;
            tokio::time::sleep(TICK).await;
        }
        Err((ErrorKind::Io, "the primary changed").into())
    };
    tokio::select! {
        lost = hear => lost,
        lost = check => lost,
    }
}
