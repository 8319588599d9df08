//! Every call that the gateway makes to an identity provider.

mod key_fetcher;
mod key_sets;

pub use key_sets::KeySets;
