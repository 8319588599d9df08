//! The inside of the `reftoken` binary.
//!
//! This library exists for the binary, its benchmarks and its fuzz targets, and is not an API.
//! What stays stable is the configuration, the wire and the command line.
//!
//! Each module imports only from those listed below it in `docs/architecture.md`.

#![doc(hidden)]

pub mod cache;
pub mod checklist;
pub mod cli;
pub mod clock;
pub mod config;
pub mod crypto;
pub mod decision;
pub mod dial;
pub mod endpoints;
pub mod gateway;
pub mod jwt;
pub mod login;
pub mod names;
pub mod provider;
pub mod proxy;
pub mod rate_limit;
pub mod rejection;
pub mod routing;
pub mod server;
pub mod session;
pub mod signing;
pub mod store;
pub mod telemetry;
pub mod text;
pub mod transport;

/// The settings of every property test: the same cases on each run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
