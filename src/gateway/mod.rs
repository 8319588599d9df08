//! Acting on a decision: forwarding the request, carrying out the app's logins and logouts, and responding.

mod body;
mod build;
mod explain;
mod forward;
mod hang_up;
mod hints;
mod logout;
pub mod page;
mod recheck;
mod refuse;
mod relay;
mod session_commands;

pub use body::{Content, RequestBody, ResponseBody};
pub use build::{Current, Gateway};
pub use explain::Explanation;
pub use forward::forward;
pub use logout::{EndedLogin, Logout};
pub use refuse::{ResponseFormat, redirect_to};

pub use crate::decision::Peer;
