//! Which application servers get a third-party REGISTER for a change, by their iFCs (TS 24.229 §5.4.1.7). The result is
//! stored in the notice, and `isc` sends the requests.

use ims_cscf::{Protection, header};
use ims_cx::{RegistrationType, SessionCase};
use ims_identity::{Domain, Impi};
use ims_ifc::TriggerContext;
use ims_runtime::UnixTime;
use ims_sip::{HeaderName, Method, Request, Response, Uri, quote};

use crate::record::{Notice, Recipient, Registration, ThirdParty};
use crate::register_request::Register;
use crate::uac::DialogHeaders;

/// The longest REGISTER or 200 that is enclosed, so that a notice stays small.
const MAX_ENCLOSED: usize = 16 << 10;

impl ThirdParty {
    /// The servers whose criteria match. `cause` is the user's REGISTER, unless the network made the change.
    pub fn plan(home: &Domain, set: &Registration, cause: Option<&Request>, kind: RegistrationType) -> Option<Self> {
        let profiles = &set.profile.service_profiles;
        profiles.iter().find(|profile| !profile.initial_filter_criteria.is_empty())?;
        let request = match cause {
            Some(request) => request,
            None => &Self::deregistration(home, set)?,
        };
        let situation = TriggerContext {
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
        (!matched.is_empty()).then(|| Self {
            recipients: matched.into_iter().map(|(_, recipient)| recipient).collect(),
            icid: set.icid.clone(),
            visited_network: copied(header::P_VISITED_NETWORK_ID),
            access_network: copied(header::P_ACCESS_NETWORK_INFO),
            ..Self::default()
        })
    }

    /// For a set from which the network has removed bindings. `None` while it has any left.
    pub fn plan_deregistration(home: &Domain, set: &Registration, now: UnixTime) -> Option<Self> {
        match set.normal_bindings(now).next() {
            Some(_) => None,
            None => Self::plan(home, set, None, RegistrationType::DeRegistration),
        }
    }

    /// §5.4.1.5: when the network deregisters a user, the criteria see the REGISTER that the user would have sent.
    fn deregistration(home: &Domain, set: &Registration) -> Option<Request> {
        let (user, home) = (format!("<{}>", set.registered_as), format!("sip:{home}"));
        let dialog = DialogHeaders { from: &user, to: &user, call_id: "network", cseq: 1 };
        Some(dialog.request(Method::Register, Uri::parse(&home).ok()?).with_header(HeaderName::EXPIRES, 0))
    }
}

impl Notice {
    /// Keeps the user's REGISTER and its 200, if a server has asked for them.
    pub fn enclose(&mut self, register: &Register<'_>, impi: &Impi, response: impl FnOnce() -> Response) {
        let Some(plan) = &mut self.third_party else { return };
        let bounded = |bytes: &[u8]| if bytes.len() <= MAX_ENCLOSED { bytes.to_vec() } else { Vec::new() };
        if plan.recipients.iter().any(|it| it.server.include_register_request) {
            let mut request = register.request.clone();
            [HeaderName::AUTHORIZATION, HeaderName::PROXY_AUTHORIZATION, header::RECEIVED_AT, header::TRACEPARENT]
                .into_iter()
                .for_each(|it| request.headers_mut().remove(it));
            if register.registrant.credentials.is_some() {
                request.headers_mut().append(HeaderName::AUTHORIZATION, public_credentials(register, impi));
            }
            plan.request = bounded(&request.to_bytes());
        }
        if plan.recipients.iter().any(|it| it.server.include_register_response) {
            let mut response = response();
            [HeaderName::AUTHENTICATION_INFO, header::REG_EVENT]
                .into_iter()
                .for_each(|it| response.headers_mut().remove(it));
            plan.response = bounded(&response.to_bytes());
        }
    }
}

/// Credentials with the private identity and no response, which would let the server try passwords offline.
fn public_credentials(register: &Register<'_>, impi: &Impi) -> String {
    let copied = |name| Some(format!(", {name}={}", quote(&register.registrant.param(name)?)));
    let rest: String = ["realm", "uri", Protection::PARAMETER].into_iter().filter_map(copied).collect();
    format!("Digest username={}{rest}, nonce=\"\", response=\"\"", quote(impi.as_str()))
}
