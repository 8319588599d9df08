//! What an operator sees: metrics, the log, and the access log within it.

pub mod access;
pub mod log;
pub mod mask;
pub mod metrics;
