//! Work that must finish even if its client has left.

use tokio::task::JoinHandle;
use tokio_util::task::TaskTracker;

use super::spans;

/// Its tasks stay in their request's trace, and a drain waits for them.
#[derive(Clone, Default)]
pub struct Background(TaskTracker);

impl Background {
    pub fn spawn<F: Future<Output: Send> + Send + 'static>(&self, work: F) -> JoinHandle<F::Output> {
        self.0.spawn(spans::carry(work))
    }

    pub async fn finish(&self) {
        self.0.close();
        self.0.wait().await;
    }
}
