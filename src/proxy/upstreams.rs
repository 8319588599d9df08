//! Gives all routes to one app the same pool of connections.

use std::collections::HashMap;
use std::sync::Arc;

use super::Upstream;
use super::settings::Settings;
use crate::config::{Config, Endpoint};

pub struct Upstreams {
    settings: Settings,
    known: HashMap<Endpoint, Arc<Upstream>>,
}

impl Upstreams {
    /// Takes over those of `earlier` whose settings have not changed.
    pub fn new<'a>(config: &Config, earlier: impl Iterator<Item = &'a Arc<Upstream>>) -> Self {
        let settings = Settings::of(config);
        let unchanged = earlier.filter(|upstream| *upstream.settings() == settings);
        let known = unchanged.map(|upstream| (upstream.endpoint().clone(), upstream.clone())).collect();
        Self { settings, known }
    }

    pub fn to(&mut self, endpoint: &Endpoint) -> Arc<Upstream> {
        let new = || Arc::new(Upstream::new(endpoint.clone(), self.settings.clone()));
        self.known.entry(endpoint.clone()).or_insert_with(new).clone()
    }
}
