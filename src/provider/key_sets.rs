//! The key sets of one configuration, and the tasks that keep the remote ones fresh.

use std::collections::HashMap;
use std::sync::Arc;

use tokio_util::task::AbortOnDropHandle;

use super::key_fetcher::keep_fetched;
use crate::config::{self, KeySource, RemoteKeys};
use crate::jwt::{self, KeySet};

/// The fetched key sets, by the name of their entry in `issuers`. The set of a URL after the first in that
/// entry's `issuer` list has that URL in its key too.
#[derive(Default)]
pub struct KeySets(HashMap<(String, Option<String>), Arc<Fetched>>);

struct Fetched {
    settings: RemoteKeys,
    keys: Arc<KeySet>,
    _task: AbortOnDropHandle<()>,
}

impl KeySets {
    /// Makes the verifier of an issuer's tokens, if it has keys.
    /// It takes over the key sets of `earlier` that are unchanged.
    pub fn verifier(&mut self, issuer: &config::Issuer, earlier: Option<&Self>) -> Option<jwt::Issuer> {
        let with_keys = |keys| jwt::Issuer::new(&issuer.name, issuer.rules.clone(), keys);
        Some(match issuer.keys.as_ref()? {
            KeySource::Local { keys, skipped } => {
                skipped.iter().for_each(|why| tracing::info!(issuer = issuer.name, why, "key skipped"));
                with_keys(Arc::new(KeySet::fixed(keys.clone())))
            }
            KeySource::Remote(remote) => {
                let mut siblings = Vec::new();
                for (url, settings) in remote.siblings() {
                    siblings.push((url.to_owned(), self.fetch(&issuer.name, Some(url), &settings, earlier)));
                }
                with_keys(self.fetch(&issuer.name, None, remote, earlier)).with_sibling_keys(siblings)
            }
        })
    }

    fn fetch(
        &mut self,
        issuer: &str,
        sibling: Option<&str>,
        settings: &RemoteKeys,
        earlier: Option<&Self>,
    ) -> Arc<KeySet> {
        let name = (issuer.to_owned(), sibling.map(str::to_owned));
        let before = earlier.and_then(|earlier| earlier.0.get(&name));
        let unchanged = before.filter(|before| before.settings == *settings).cloned();
        let fetched = unchanged.unwrap_or_else(|| {
            let keys = Arc::new(KeySet::refreshed(settings.cooldown));
            if let Some(before) = before.filter(|before| before.settings.has_same_source(settings)) {
                keys.inherit(&before.keys);
            }
            let task = tokio::spawn(keep_fetched(
                issuer.to_owned(),
                settings.clone(),
                keys.clone(),
                sibling.is_some(),
            ));
            Arc::new(Fetched { settings: settings.clone(), keys, _task: AbortOnDropHandle::new(task) })
        });
        self.0.entry(name).or_insert(fetched).keys.clone()
    }
}
