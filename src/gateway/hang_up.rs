//! Waiting for the app's answer to a write after its client has hung up, in case it asks for a logout.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::Response;
use tokio::sync::Semaphore;

use super::build::Gateway;
use super::logout::Logout;
use crate::decision::{Credentials, Route};
use crate::proxy::Inbound;
use crate::rejection::Rejection;
use crate::telemetry::log::Throttle;

/// How long an answer is still awaited after its client has left.
const HANG_UP_WAIT: Duration = Duration::from_secs(5);
/// Bounds how many answers are awaited in this way at once.
static AWAITED: Semaphore = Semaphore::const_new(1024);

type Answer = Result<Response<Inbound>, Rejection>;

/// The app's answer to a write. If this is dropped first, the answer is still awaited for its logout:
/// the app may have changed a password, and be asking to end the other sessions.
pub struct AwaitedAnswer {
    answer: Option<BoxFuture<'static, Answer>>,
    gateway: Arc<Gateway>,
    route: Arc<Route>,
    credentials: Credentials,
}

impl AwaitedAnswer {
    pub fn new(
        answer: BoxFuture<'static, Answer>,
        gateway: Arc<Gateway>,
        route: Arc<Route>,
        credentials: Credentials,
    ) -> Self {
        Self { answer: Some(answer), gateway, route, credentials }
    }
}

impl Future for AwaitedAnswer {
    type Output = Answer;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Answer> {
        let answer =
            ready!(self.answer.as_mut().expect("it is not polled after it has completed").as_mut().poll(cx));
        self.answer = None;
        Poll::Ready(answer)
    }
}

impl Drop for AwaitedAnswer {
    fn drop(&mut self) {
        static THROTTLE: Throttle = Throttle::new();
        let (Some(answer), Ok(_)) = (self.answer.take(), tokio::runtime::Handle::try_current()) else {
            return;
        };
        let Ok(place) = AWAITED.try_acquire() else {
            if THROTTLE.allows() {
                tracing::warn!(
                    "too many clients have hung up at once; a logout in an answer to one of them is lost"
                );
            }
            return;
        };
        let (gateway, route, credentials) =
            (self.gateway.clone(), self.route.clone(), std::mem::take(&mut self.credentials));
        let finish = async move {
            let Ok(Ok(response)) = tokio::time::timeout(HANG_UP_WAIT, answer).await else { return };
            let logout = Logout::asked_in(response.headers(), &gateway, &route);
            drop((response, place));
            if let Some(logout) = logout
                && let Err(rejection) = logout.end_all(&gateway, &credentials).await
            {
                tracing::error!(error = rejection.detail, "a logout failed, and its client had already left");
            }
        };
        self.gateway.background.spawn(finish);
    }
}
