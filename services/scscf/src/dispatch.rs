//! Where every SIP request enters: its method and our entry in its Route choose the procedure.

use std::net::IpAddr;
use std::sync::Arc;

use ims_cscf::{Answer, Handler, Hop, Hops, Relay, header};
use ims_sip::{HeaderName, Method, Request, ServerTransaction, proxy};

use crate::delivery::Delivery;
use crate::dialog::DialogRouter;
use crate::registrar::{Registrar, answer_restoration_query};
use crate::route::{OwnRoute, Routes};
use crate::session::Sessions;
use crate::{Config, Refusal, Result, reg_event};

pub struct Dispatcher {
    pub config: Arc<Config>,
    pub routes: Routes,
    pub hops: Hops,
    pub registrar: Arc<Registrar>,
    pub sessions: Sessions,
    pub dialogs: DialogRouter,
    /// The user table has only a weak reference, so this keeps notices flowing for as long as requests are served.
    pub delivery: Arc<Delivery>,
}

impl Handler for Dispatcher {
    async fn handle(&self, transaction: &ServerTransaction) -> Answer {
        let request = transaction.request();
        let answer = match request.method() {
            Method::Register => self.registrar.register(request).await.map(Answer::from),
            _ if ims_cscf::is_probe(request) => Ok(ims_cscf::other_method(request).into()),
            _ => Box::pin(self.route(transaction)).await,
        };
        answer.unwrap_or_else(|refusal| refusal.response(&self.config.cscf, request).into())
    }

    fn traceparent(&self, request: &Request) -> Option<String> {
        match self.routes.own_route(request).ok()?? {
            OwnRoute::Isc(id) => id.traceparent,
            OwnRoute::Dialog(token) => token.traceparent,
            OwnRoute::Originating(_) | OwnRoute::Terminating => None,
        }
    }

    fn admits_trunk(&self, request: &Request) -> bool {
        let is_in_dialog = request.to().tag().is_some() && request.method() != Method::Register;
        is_in_dialog && matches!(self.routes.own_route(request), Ok(Some(OwnRoute::Dialog(_))))
    }

    fn admits_former_trunk(&self, request: &Request, source: IpAddr) -> bool {
        self.dialogs.is_bye_of_far_end(request, source)
    }
}

impl Dispatcher {
    async fn route(&self, transaction: &ServerTransaction) -> Result<Answer> {
        let (cscf, received) = (&self.config.cscf, transaction.request());
        if let Err(refusal) = proxy::check(received, &["pref"]) {
            return Ok(refusal.into());
        }
        if proxy::has_looped(&self.routes.endpoint, received) {
            return Err(Refusal::Loop);
        }
        let mut request = proxy::forward(received);
        [header::TRACEPARENT, header::TRACESTATE].into_iter().for_each(|name| request.headers_mut().remove(name));
        let entry = self.routes.own_route(received)?;
        if entry.is_some() {
            request.headers_mut().remove_first_element(HeaderName::ROUTE);
        }
        let is_in_dialog = received.to().tag().is_some();
        let is_from_server = matches!(entry, Some(OwnRoute::Isc(_)));
        let answer = match entry.unwrap_or(OwnRoute::Terminating) {
            OwnRoute::Dialog(token) if is_in_dialog => Box::pin(self.dialogs.route(transaction, request, token)).await,
            _ if reg_event::is_ours(received) => {
                let answering = reg_event::subscribe(&self.delivery.notifier, received);
                Box::pin(answering).await.map(Answer::from).map_err(Refusal::for_caller)
            }
            _ if is_in_dialog || received.method() == Method::Ack => Err(Refusal::NoSuchDialog),
            OwnRoute::Terminating if let Some(is_genuine) = ims_cscf::restoration_query::is_genuine(cscf, received) => {
                if !is_genuine {
                    return Err(Refusal::NotAllowedToSubscribe);
                }
                let answering = answer_restoration_query(&self.registrar.location, received);
                Box::pin(answering).await.map(Answer::from).map_err(Refusal::for_caller)
            }
            entry => Box::pin(self.sessions.route(transaction, request, entry)).await,
        };
        match answer {
            // The user has been moved, and the phone's Service-Route or an I-CSCF's answer is from before that.
            Err(Refusal::Elsewhere) if !is_from_server => {
                Ok(Relay::new(cscf).with(self.hops.branch(proxy::forward(received), Hop::Icscf)).into())
            }
            answer => answer,
        }
    }
}
