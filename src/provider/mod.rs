//! Every call that the gateway makes to an identity provider.

mod calls;
mod client_auth;
mod error;
mod http;
mod introspection;
mod key_fetcher;
mod key_sets;
mod metadata;
mod token_response;

pub use calls::{Provider, Traffic};
pub use error::Error;
pub use introspection::{Introspected, Introspector};
pub use key_sets::KeySets;
pub use metadata::Metadata;
pub use token_response::TokenResponse;
