//! The settings for connections to an app. A reload keeps the open connections if these have not changed.

use std::time::Duration;

use crate::config::Config;
use crate::crypto::trust::Authority;

const READ_BUFFER: usize = 128 << 10;

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub(super) connect: Duration,
    /// The longest that any route waits for a response.
    pub(super) longest_response: Duration,
    /// How long an HTTP/2 connection may be silent while a request waits, before it is pinged.
    pub(super) ping_after: Duration,
    pub(super) idle: Duration,
    /// The largest head of a response, which may hold tokens.
    pub(super) head_size: usize,
    pub(super) preserve_header_case: bool,
    pub(super) ca: Option<Authority>,
}

impl Settings {
    pub fn of(config: &Config) -> Self {
        let (connect, response) = (config.timeouts.connect.0, config.timeouts.response.0);
        let route_timeouts = config.routes.iter().filter_map(|route| route.timeout);
        Self {
            connect,
            longest_response: route_timeouts.fold(response, Duration::max),
            ping_after: connect.min(response) / 2,
            idle: config.timeouts.upstream_idle.0,
            head_size: (config.limits.header_size.0 + 2 * config.limits.token_size.0).max(READ_BUFFER),
            preserve_header_case: config.preserve_header_case,
            ca: config.upstream_ca.clone(),
        }
    }
}
