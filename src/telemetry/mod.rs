//! What an operator sees: metrics, the log, and the access log within it.

mod access;
mod background;
mod capture;
mod entry;
pub mod log;
pub mod mask;
pub mod metrics;
mod report;
pub mod spans;

pub use background::Background;
pub use capture::BodyCapture;
pub use report::{Report, Reporter};
