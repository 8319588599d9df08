//! Logging a browser in at an identity provider, and keeping the provider's tokens fresh.
//!
//! This module has the protocol. `endpoints/login` has the requests and pages around it.

mod admission;
mod attempt;
mod client;
pub mod cookies;
mod grant;
mod refresh;
mod signed_tokens;

pub use admission::check_step_up;
pub use attempt::{Attempt, Attempts};
pub use client::{CALLBACK, LoggedIn, Login};
pub use grant::Grant;
pub use refresh::Refresher;
pub use signed_tokens::LogoutToken;
