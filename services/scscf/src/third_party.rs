//! Third-party REGISTER (TS 24.229 §5.4.1.7): telling application servers that a user has come or gone.

use std::sync::Arc;

use futures_util::future::join_all;
use ims_cscf::header;
use ims_cx::{DefaultHandling, RegistrationType, SessionCase};
use ims_ifc::Situation;
use ims_runtime::UnixTime;
use ims_sip::{HeaderName, Method, Request, Response, Status, Uri, quote};

use crate::orders::Order;
use crate::record::{Notice, Recipient, Registration, ThirdParty};
use crate::refusal::Refusal;
use crate::sending::{Envelope, PATIENCE};
use crate::{Scscf, digest_of, xml};

/// The longest REGISTER or 200 that is enclosed, so that a notice stays small.
const MAX_ENCLOSED: usize = 16 << 10;

impl Scscf {
    /// The servers whose criteria match. `cause` is the user's REGISTER, unless the network made the change.
    pub(crate) fn plan_third_party(
        &self,
        set: &Registration,
        cause: Option<&Request>,
        kind: RegistrationType,
    ) -> Option<ThirdParty> {
        let profiles = &set.profile.service_profiles;
        profiles.iter().find(|profile| !profile.initial_filter_criteria.is_empty())?;
        let request = match cause {
            Some(request) => request,
            None => &self.stand_in(set)?,
        };
        let situation = Situation {
            request,
            session_case: SessionCase::Originating,
            registration_type: Some(kind),
            registered: true,
        };

        let mut matched = Vec::new();
        for profile in profiles {
            let Some(user) = profile.public_identities.iter().find(|it| !it.barred && !it.wildcarded) else { continue };
            for criteria in profile.initial_filter_criteria.iter().filter(|it| ims_ifc::matches(it, &situation)) {
                let recipient = |server| Recipient { impu: user.identity.clone(), server };
                matched
                    .extend(criteria.application_server.clone().map(|server| (criteria.priority, recipient(server))));
            }
        }
        matched.sort_by_key(|(priority, _)| *priority);
        let copied = |name| request.headers().all(name).collect::<Vec<_>>().join(", ");
        (!matched.is_empty()).then(|| ThirdParty {
            recipients: matched.into_iter().map(|(_, recipient)| recipient).collect(),
            icid: set.icid.clone(),
            visited_network: copied(header::P_VISITED_NETWORK_ID),
            access_network: copied(header::P_ACCESS_NETWORK_INFO),
            ..ThirdParty::default()
        })
    }

    /// For a set from which the network has taken bindings, if none is left.
    pub(crate) fn plan_departure(&self, set: &Registration, now: UnixTime) -> Option<ThirdParty> {
        match set.normal_bindings(now).next() {
            Some(_) => None,
            None => self.plan_third_party(set, None, RegistrationType::DeRegistration),
        }
    }

    /// §5.4.1.5: when the network deregisters a user, the criteria see the REGISTER that the user would have sent.
    fn stand_in(&self, set: &Registration) -> Option<Request> {
        let (user, home) = (format!("<{}>", set.registered_as), format!("sip:{}", self.cscf.domain));
        let envelope = Envelope { from: &user, to: &user, call_id: "network", cseq: 1 };
        Some(envelope.request(Method::Register, Uri::parse(&home).ok()?).with_header(HeaderName::EXPIRES, 0))
    }

    pub(crate) async fn register_third_party(self: &Arc<Self>, impi: &str, notice: &Notice) -> Result<(), Refusal> {
        let Some(plan) = &notice.third_party else { return Ok(()) };
        // The time is that of the longest binding as it is now, so that one device's leaving does not end the others'.
        let impis = [std::slice::from_ref(&impi.to_owned()), &notice.sharers].concat();
        let sets = self.registrations_of(&impis, &notice.set, impis.len() > 1).await?;
        let now = self.cscf.context.clock.now();
        let seconds = sets.iter().flat_map(|(_, set)| set.normal_bindings(now)).map(|it| it.seconds_left(now)).max();

        let calls = plan.recipients.iter().map(|recipient| async move {
            let request = self.third_party_register(plan, recipient, seconds.unwrap_or(0))?;
            let status =
                tokio::time::timeout(PATIENCE, self.send(request)).await.unwrap_or(Some(Status::REQUEST_TIMEOUT))?;
            let has_failed = status == Status::REQUEST_TIMEOUT || status.code() / 100 == 5;
            if !status.is_success() {
                tracing::info!(impi, server = recipient.server.server_name, %status, "a third-party REGISTER failed");
            }
            let is_fatal = has_failed && recipient.server.default_handling() == DefaultHandling::SessionTerminated;
            is_fatal.then(|| recipient.impu.clone())
        });
        let doomed: Vec<_> = join_all(calls).await.into_iter().flatten().collect();
        if doomed.is_empty() || seconds.is_none() {
            return Ok(());
        }
        // §5.4.1.2.3. A phone that came back at once would only fail again.
        self.carry_out(impi, Order::Reject(&doomed)).await
    }

    fn third_party_register(&self, plan: &ThirdParty, recipient: &Recipient, seconds: u64) -> Option<Request> {
        let (name, home, entropy) = (self.name.as_str(), &self.cscf.domain, &self.cscf.context.entropy);
        let envelope = Envelope {
            from: &format!("<{name}>;tag={:016x}", entropy.u64()),
            to: &format!("<{}>", recipient.impu),
            call_id: &format!("{:032x}", u128::from_be_bytes(entropy.bytes())),
            cseq: 1,
        };
        let mut request = envelope.request(Method::Register, Uri::parse(&recipient.server.server_name).ok()?);
        let headers = request.headers_mut();
        headers.append(HeaderName::CONTACT, format_args!("<{name}>"));
        headers.append(HeaderName::EXPIRES, seconds);
        headers.append(header::P_CHARGING_VECTOR, format_args!("icid-value={};orig-ioi=\"{home}\"", quote(&plan.icid)));
        let copies = [
            (header::P_VISITED_NETWORK_ID, &plan.visited_network),
            (header::P_ACCESS_NETWORK_INFO, &plan.access_network),
        ];
        copies.into_iter().filter(|(_, value)| !value.is_empty()).for_each(|(name, value)| headers.append(name, value));
        if let Some((content_type, body)) = body(plan, recipient) {
            request.set_body(&content_type, body.into());
        }
        Some(request)
    }
}

impl Notice {
    /// Keeps the user's REGISTER and its 200, if a server has asked for them.
    pub fn enclose(&mut self, request: &Request, response: impl FnOnce() -> Response) {
        let Some(plan) = &mut self.third_party else { return };
        let bounded = |bytes: &[u8]| if bytes.len() <= MAX_ENCLOSED { bytes.to_vec() } else { Vec::new() };
        if plan.recipients.iter().any(|it| it.server.include_register_request) {
            // A digest is enough to try passwords against.
            let mut request = request.clone();
            [HeaderName::AUTHORIZATION, header::RECEIVED_AT, header::TRACEPARENT]
                .into_iter()
                .for_each(|it| request.headers_mut().remove(it));
            plan.request = bounded(&request.to_bytes());
        }
        if plan.recipients.iter().any(|it| it.server.include_register_response) {
            let mut response = response();
            response.headers_mut().remove(HeaderName::AUTHENTICATION_INFO);
            plan.response = bounded(&response.to_bytes());
        }
    }
}

/// §5.4.1.7A: one part as it is, or several as multipart/mixed.
fn body(plan: &ThirdParty, Recipient { server, .. }: &Recipient) -> Option<(String, Vec<u8>)> {
    let service_info = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<ims-3gpp version=\"1\"><service-info>{}</service-info></ims-3gpp>\n",
        xml::Escaped(&server.service_info)
    );
    let parts = [
        (!server.service_info.is_empty(), "application/3gpp-ims+xml", service_info.as_bytes()),
        (server.include_register_request, "message/sip", &plan.request),
        (server.include_register_response, "message/sip", &plan.response),
    ];
    let parts: Vec<_> = parts.into_iter().filter(|(is_wanted, _, bytes)| *is_wanted && !bytes.is_empty()).collect();
    if parts.len() < 2 {
        return parts.first().map(|&(_, content_type, bytes)| (content_type.into(), bytes.into()));
    }
    // Made from the parts, so that the phone cannot put it into its own.
    let boundary = format!("{:016x}", digest_of(parts.iter().map(|(.., bytes)| bytes)));
    let mut body = Vec::new();
    for (_, content_type, bytes) in parts {
        body.extend(
            [format!("--{boundary}\r\nContent-Type: {content_type}\r\n\r\n").as_bytes(), bytes, b"\r\n"].concat(),
        );
    }
    body.extend(format!("--{boundary}--\r\n").bytes());
    Some((format!("multipart/mixed;boundary={boundary}"), body))
}
