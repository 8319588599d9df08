//! An HTTP/1.1 connection to the app, driven by the task of the request that is using it.
//!
//! hyper splits a connection into a sender and a future that does the I/O. Giving that future a task
//! of its own costs each request two trips through the scheduler, so it is polled in place.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::future::BoxFuture;
use futures_util::task::AtomicWaker;
use hyper::client::conn::http1::SendRequest;

use super::Outbound;

pub struct Link {
    pub sender: SendRequest<Outbound>,
    /// Whether a later request may use it.
    pub reusable: bool,
    /// `None` once it has ended or has a task of its own.
    driver: Option<BoxFuture<'static, ()>>,
    signal: Arc<Signal>,
    waker: Waker,
}

/// Remembers that the driver has work, and tells the request that is waiting, if one is.
struct Signal {
    has_work: AtomicBool,
    task: AtomicWaker,
}

impl Link {
    pub fn new(sender: SendRequest<Outbound>, driver: BoxFuture<'static, ()>, reusable: bool) -> Self {
        let signal = Arc::new(Signal { has_work: AtomicBool::new(true), task: AtomicWaker::new() });
        Self { sender, reusable, driver: Some(driver), waker: signal.clone().into(), signal }
    }

    /// Polls something that the connection delivers: the response, or its body's next frame.
    pub fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut delivery: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        loop {
            self.drive();
            if self.driver.is_none() {
                return delivery(cx);
            }
            // Only the driver can make it ready, so it needs no waker of its own.
            if let Poll::Ready(value) = delivery(&mut Context::from_waker(Waker::noop())) {
                return Poll::Ready(value);
            }
            self.signal.task.register(cx.waker());
            if !self.signal.has_work.load(Ordering::Acquire) {
                return Poll::Pending;
            }
        }
    }

    /// Whether it can take a request: the last exchange is over, and the app has not closed it.
    pub fn is_ready(&mut self) -> bool {
        self.drive();
        self.sender.is_ready()
    }

    /// For I/O that must go on while nobody polls the response's body: an upload, or an upgrade.
    pub fn detach(&mut self) {
        self.driver.take().map(tokio::spawn);
    }

    fn drive(&mut self) {
        if let Some(driver) = &mut self.driver
            && self.signal.has_work.swap(false, Ordering::AcqRel)
            && driver.as_mut().poll(&mut Context::from_waker(&self.waker)).is_ready()
        {
            self.driver = None;
        }
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.has_work.store(true, Ordering::Release);
        self.task.wake();
    }
}
