//! A decision made by the code that serves requests, with nothing forwarded.

use http::request::Parts;

use super::build::Gateway;
use crate::checklist::Checklist;
use crate::config::Endpoint;
use crate::decision::{Decision, Peer, Refusal};
use crate::rejection::Rejection;

pub enum Explanation<'a> {
    /// The request as the app would get it, and the app. Headers that hold tokens are marked sensitive.
    Forwarded(Box<Parts>, &'a Endpoint),
    /// With where a browser would be sent instead, if anywhere.
    Refused(Rejection, Option<String>),
    OwnEndpoint,
}

impl Gateway {
    /// With `checklist` on this writes nothing to the store.
    pub async fn explain(&self, head: Parts, peer: &Peer, checklist: &mut Checklist) -> Explanation<'_> {
        let mut report = self.decider.begin_report(&head, peer);
        match self.decider.decide(Box::new(head), peer, &mut report, checklist).await {
            Decision::Allow(allowed) => {
                Explanation::Forwarded(allowed.head, allowed.route.upstream.endpoint())
            }
            Decision::Refuse(Refusal { rejection, redirect, .. }) => Explanation::Refused(
                rejection,
                redirect.and_then(|location| Some(location.to_str().ok()?.to_owned())),
            ),
            Decision::AnswerOurselves(..) => Explanation::OwnEndpoint,
        }
    }
}
