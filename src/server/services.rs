//! What each of the listeners does with a request.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Method, Request, Response};
use http_body_util::Full;

use super::service::{ConnectionSettings, Service};
use crate::checklist::Checklist;
use crate::decision::{Allowed, Decision, Peer, Refusal};
use crate::endpoints::admin::Admin;
use crate::endpoints::{self, control};
use crate::gateway::{self, Content, Current, RequestBody, ResponseBody, ResponseFormat};
use crate::rejection::Reason;
use crate::signing::passwords::Hasher;
use crate::telemetry::spans;
use crate::transport::{ClientBody, Shutdown};

/// The listener that clients use.
#[derive(Clone)]
pub struct Main {
    pub current: Current,
    pub shutdown: Arc<Shutdown>,
}

/// The listener at which another proxy asks for decisions.
#[derive(Clone)]
pub struct Checks(pub Main);

#[derive(Clone)]
pub struct Control {
    pub current: Current,
    pub hasher: Arc<Hasher>,
}

impl Service for Main {
    type Body = ResponseBody;

    fn connection_settings(&self) -> ConnectionSettings {
        // The cancellation token is read first. A reload or a drain changes the settings before it replaces
        // the token, so a connection with old settings always gets a token that is cancelled.
        let closing = self.shutdown.token_for_connection();
        let config = &self.current.load().config;
        ConnectionSettings {
            tls: config.tls.as_ref().map(|tls| tls.server.clone()),
            proxy_protocol_from: if config.proxy_protocol {
                config.trusted_proxies.clone()
            } else {
                Vec::new()
            },
            preserve_header_case: config.preserve_header_case,
            timeouts: config.timeouts,
            limits: config.limits,
            is_draining: self.shutdown.is_draining(),
            closing: Some(closing),
        }
    }

    fn trusts(&self, peer: &Peer) -> bool {
        self.current.load().decider.trusts(peer)
    }

    async fn answer(&self, peer: &Peer, request: Request<ClientBody>) -> Response<ResponseBody> {
        let (gateway, (head, body)) = (self.current.load_full(), request.into_parts());
        let (head, body) = (Box::new(head), RequestBody::new(body, gateway.decider.reserved_headers()));
        let (mut report, format) = (gateway.decider.begin_report(&head, peer), ResponseFormat::of(&head));
        let outcome = contain_panic(
            report.trace.as_ref().and_then(|trace| trace.parent()),
            pin!(async {
                let decision = gateway.decider.decide(head, peer, &mut report, &mut Checklist::off()).await;
                match decision {
                    Decision::Allow(Allowed { route, head, ref caller, ref received }) => {
                        let (allowed, current) = ((route, caller, received), &self.current);
                        let response =
                            gateway::forward(&gateway, current, allowed, head, body, &format, &mut report)
                                .await;
                        let allows_any_origin = route.settings.allow_preflight;
                        response.map_err(|rejection| Refusal { allows_any_origin, ..rejection.into() })
                    }
                    Decision::AnswerOurselves(endpoint, head, received) => {
                        let answer = endpoints::answer(
                            self.current.load_full(),
                            endpoint,
                            *head,
                            received,
                            body,
                            &mut report,
                        );
                        Ok(Box::pin(answer).await?.map(Content::Own))
                    }
                    Decision::Refuse(refusal) => Err(refusal),
                }
            }),
        )
        .await;
        let response = outcome
            .unwrap_or_else(|refusal| format.refuse(refusal, &gateway.config, &mut report).map(Content::Own));
        ResponseBody::finish(response, report, format.method == Method::HEAD)
    }
}

impl Service for Checks {
    type Body = Full<Bytes>;

    fn connection_settings(&self) -> ConnectionSettings {
        ConnectionSettings { tls: None, proxy_protocol_from: Vec::new(), ..self.0.connection_settings() }
    }

    fn trusts(&self, peer: &Peer) -> bool {
        self.0.current.load().decider.may_ask_for_decisions(peer)
    }

    async fn answer(&self, peer: &Peer, request: Request<ClientBody>) -> Response<Full<Bytes>> {
        let gateway = self.0.current.load_full();
        let answer = AssertUnwindSafe(endpoints::check::answer(&gateway, peer, request.into_parts().0));
        let panicked = |_| Reason::Internal.to_problem("", &Default::default());
        answer.catch_unwind().await.unwrap_or_else(panicked).map(Full::new)
    }
}

impl Service for Control {
    type Body = control::Body;

    async fn answer(&self, _: &Peer, request: Request<ClientBody>) -> Response<control::Body> {
        control::answer(self.current.load_full(), self.hasher.clone(), request).await
    }
}

impl Service for Admin {
    type Body = Full<Bytes>;

    async fn answer(&self, peer: &Peer, request: Request<ClientBody>) -> Response<Full<Bytes>> {
        Admin::answer(self, peer, request).await
    }
}

/// Turns a panic into a 500, so that it costs one request and not its connection. `parent` is the request's span.
async fn contain_panic<T>(
    parent: Option<spans::Parent>,
    work: impl Future<Output = Result<T, Refusal>>,
) -> Result<T, Refusal> {
    let outcome = AssertUnwindSafe(spans::within(parent, work)).catch_unwind().await;
    outcome.unwrap_or_else(|_| Err(Reason::Internal.because("the request's handler panicked").into()))
}
