//! A decision made by the code that serves requests, with nothing forwarded.

use http::request::Parts;

use super::report::Report;
use super::{Gateway, Peer, refuse};
use crate::config::Endpoint;
use crate::rejection::Rejection;
use crate::trace::Trace;

pub enum Explanation<'a> {
    /// The request as the app would get it, and the app. Headers that hold tokens are marked sensitive.
    Forwarded(Box<Parts>, &'a Endpoint),
    /// With where a browser would be sent instead, if anywhere.
    Refused(Rejection, Option<String>),
    OwnEndpoint,
}

impl Gateway {
    /// With `trace` on this writes nothing to the store.
    pub async fn explain(&self, mut head: Parts, peer: &Peer, trace: &mut Trace) -> Explanation<'_> {
        let mut report = Report::begin(self, &head, peer);
        let arrival = match self.receive(&mut head, peer, &mut report) {
            Ok(_) if self.own_endpoint(&head).is_some() => return Explanation::OwnEndpoint,
            Ok(arrival) => arrival,
            Err(rejection) => return Explanation::Refused(rejection, None),
        };
        let route = match self.route(&head, &arrival, &mut report, trace) {
            Ok(route) => route,
            Err(rejection) => return Explanation::Refused(rejection, None),
        };
        match self.admit(route, &mut head, &arrival, &mut report, trace).await {
            Ok(_) => Explanation::Forwarded(Box::new(head), self.upstreams[route].endpoint()),
            Err(rejection) => {
                let redirect = refuse::redirect(
                    &self.config.routes.routes[route],
                    &head,
                    rejection.clone(),
                    &mut report,
                )
                .ok();
                let location = redirect.and_then(|response| {
                    Some(response.headers().get(http::header::LOCATION)?.to_str().ok()?.to_owned())
                });
                Explanation::Refused(rejection, location)
            }
        }
    }
}
