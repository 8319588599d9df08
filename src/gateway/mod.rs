//! The life of a request: route, identify, authorize, forward, respond.

mod arrival;
mod authorize;
mod body;
mod build;
mod claims;
mod credentials;
mod explain;
mod forward;
mod forwarded;
mod hints;
mod identify;
mod lifeline;
mod logout;
mod oauth;
mod origin;
mod owned;
mod page;
mod refuse;
mod report;
mod respond;
mod rewrite;

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;

use arc_swap::ArcSwap;
use futures_util::FutureExt;
use http::request::Parts;
use http::{Request, Response};

pub use arrival::Peer;
pub use body::ResponseBody;
pub use build::Gateway;
pub use credentials::after_bearer;
pub use explain::Explanation;

use crate::clock;
use crate::proxy::framing;
use crate::rejection::{Reason, Rejection};
use crate::trace::Trace;
use crate::transport::ClientBody;
use arrival::Arrival;
use body::{Content, RequestBody};
use identify::Caller;
use refuse::ResponseFormat;
use report::Report;

/// The gateway of the current configuration. A request keeps the one that it began with.
pub type Current = Arc<ArcSwap<Gateway>>;

pub async fn handle(current: &Current, peer: &Peer, request: Request<ClientBody>) -> Response<ResponseBody> {
    let gateway = current.load_full();
    let (head, body) = request.into_parts();
    let body = RequestBody::new(body, &gateway.owned);
    let mut report = Report::begin(&gateway, &head, peer);
    let mut format = ResponseFormat::of(&head);
    let outcome =
        contain_panic(pin!(gateway.serve(current, peer, head, body, &mut format, &mut report))).await;
    let response = outcome.unwrap_or_else(|rejection| format.refuse(rejection, &gateway.config, &mut report));
    ResponseBody::finish(response, report, &format)
}

impl Gateway {
    async fn serve(
        self: &Arc<Self>,
        current: &Current,
        peer: &Peer,
        mut head: Parts,
        body: Option<Box<RequestBody>>,
        format: &mut ResponseFormat,
        report: &mut Report,
    ) -> Result<Response<Content>, Rejection> {
        let arrival = self.receive(&mut head, peer, report)?;
        if let Some(endpoint) = self.own_endpoint(&head) {
            return Box::pin(oauth::answer(current.load_full(), endpoint, head, body, report)).await;
        }

        let mut trace = Trace::off();
        let route = self.route(&head, &arrival, report, &mut trace)?;
        let policy = &self.config.routes.routes[route];
        format.allows_any_origin = policy.allow_preflight;
        let caller = match self.admit(route, &mut head, &arrival, report, &mut trace).await {
            Ok(caller) => caller,
            Err(rejection) => {
                return refuse::redirect(policy, &head, rejection, report);
            }
        };

        let upgrade = if arrival.asked.websocket { head.extensions.remove() } else { None };
        let upload = body.map(|body| forward::upload(body, &head, report));
        let limit = rewrite::patience(
            policy,
            &self.config.timeouts,
            &self.upstreams[route],
            format.is_grpc(),
            &head.headers,
        );
        report.pause();
        let may_log_out = !head.method.is_safe() && !format.is_grpc() && !arrival.presented.all().is_empty();
        let (upstream, head) = (&self.upstreams[route], Box::new(head));
        let response = if may_log_out {
            let upstream = upstream.clone();
            let answer = Box::pin(async move { upstream.send(head, upload, limit).await });
            logout::AwaitedAnswer::new(answer, self.clone(), route, arrival.presented.clone()).await?
        } else {
            upstream.send(head, upload, limit).await?
        };

        // A logout in the response is carried out even if the response cannot be relayed.
        let (mut head, body) = response.into_parts();
        let framing = framing::mend(&mut head, !body.is_end_stream());
        let upgrade = framing.and_then(|()| respond::agreed_upgrade(&mut head, upgrade));
        self.obey(&mut head.headers, policy, &arrival, report).await?;
        Ok(self.relay(head, body, upgrade?, || self.lifeline(current, &caller)))
    }

    /// Decides whether the request may pass, and if so gives `head` what the app is to see.
    async fn admit(
        &self,
        route: usize,
        head: &mut Parts,
        arrival: &Arrival,
        report: &mut Report,
        trace: &mut Trace,
    ) -> Result<Caller, Rejection> {
        let (route, now) = (&self.config.routes.routes[route], clock::now());
        let stripped_target = rewrite::strip_prefix(route, &head.uri, trace)?;
        let caller = self.identify(route, head, arrival, now, trace).await?;
        report.identified(self, &caller);
        let claims = self.claims(route, &caller);
        authorize::check(route, claims.as_deref(), trace)?;
        self.translate(route, &mut head.headers, &caller, claims.as_deref(), now).await?;
        arrival.introduce(&mut head.headers, report.id());
        rewrite::apply(route, stripped_target, head);
        Ok(caller)
    }
}

/// A panic costs one request.
async fn contain_panic<T>(work: impl Future<Output = Result<T, Rejection>>) -> Result<T, Rejection> {
    AssertUnwindSafe(work)
        .catch_unwind()
        .await
        .unwrap_or_else(|_| Err(Reason::Internal.because("the request's handler panicked")))
}
