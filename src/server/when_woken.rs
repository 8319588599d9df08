//! Polling a future only when it has asked for that.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool,
    Ordering::{AcqRel, Acquire, Release},
};
use std::task::{Context, Poll, Wake, Waker};

/// A connection's task wakes several times for each request, and its timer and its closing signal hardly
/// ever. This spares the task from polling those each time.
pub struct WhenWoken<F> {
    future: F,
    signal: Option<Arc<Signal>>,
}

struct Signal {
    is_raised: AtomicBool,
    task: Waker,
}

impl<F> WhenWoken<F> {
    pub fn new(future: F) -> Self {
        Self { future, signal: None }
    }
}

impl<F: Future + Unpin> Future for WhenWoken<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let Self { future, signal } = self.get_mut();
        let signal = match signal {
            Some(signal) if signal.task.will_wake(cx.waker()) => signal,
            _ => signal.insert(Arc::new(Signal { is_raised: true.into(), task: cx.waker().clone() })),
        };
        if !(signal.is_raised.load(Acquire) && signal.is_raised.swap(false, AcqRel)) {
            return Poll::Pending;
        }
        Pin::new(future).poll(&mut Context::from_waker(&signal.clone().into()))
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.is_raised.store(true, Release);
        self.task.wake_by_ref();
    }
}
