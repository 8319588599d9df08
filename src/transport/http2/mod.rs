//! The parts of HTTP/2 that are the same towards clients and towards apps.

mod paced;
mod receive;
mod send;

use std::task::{Context, Waker};

use tokio_util::task::AbortOnDropHandle;

pub use paced::Paced;
pub use receive::Receiver;
pub use send::{SendError, Sender, Sent};

/// Runs `work` as far as it goes without waiting, and gives it a task only if there is more to do.
/// Most bodies are small enough to need none.
pub fn finish_or_spawn(work: impl Future<Output = ()> + Send + 'static) -> Option<AbortOnDropHandle<()>> {
    let mut work = Box::pin(work);
    let is_unfinished = work.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending();
    is_unfinished.then(|| AbortOnDropHandle::new(tokio::spawn(work)))
}
