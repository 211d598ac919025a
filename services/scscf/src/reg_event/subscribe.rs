//! SUBSCRIBE: making, refreshing and ending a subscription (TS 24.229 §5.4.2.1.1, RFC 6665 §4.2.1).

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ims_cscf::header::{self, EVENT};
use ims_identity::{Domain, Impu};
use ims_runtime::UnixTime;
use ims_sip::{Contact, HeaderName, NameAddr, Request, Response, Status, Uri};
use ims_store::Update;

use super::{CONTENT_TYPE, Subscription, Watch, Watcher, passes_through};
use crate::orders::Order;
use crate::record::{Binding, Registration};
use crate::refusal::Refusal;
use crate::uri::same_node;
use crate::{Scscf, digest_of, gruu};

/// RFC 3680 §4.4.
const DEFAULT_EXPIRES: u32 = 3761;
/// A watcher asks for longer than the registration, so as to hear of its end.
const BEYOND_REGISTRATION: u32 = 3600;
/// What is stored of a SUBSCRIBE is bounded, in bytes.
const STORED: [(HeaderName, usize); 6] = [
    (HeaderName::CALL_ID, 512),
    (HeaderName::FROM, 1024),
    (HeaderName::TO, 1024),
    (HeaderName::CONTACT, 3072),
    (HeaderName::RECORD_ROUTE, 2048),
    (EVENT, 256),
];

/// A subscription that has been stored.
struct Accepted {
    /// Of its set.
    key: String,
    /// Ours.
    contact: String,
    /// Present if the number of its NOTIFY has been stored with it.
    numbered: Option<Watch>,
}

impl Scscf {
    pub(crate) async fn subscribe(self: &Arc<Self>, request: &Request) -> Result<Response, Refusal> {
        check(request)?;
        let longest = self.settings.max_expires.saturating_add(BEYOND_REGISTRATION);
        let seconds = request.expires().unwrap_or(DEFAULT_EXPIRES).min(longest);
        let expires_at = self.cscf.context.clock.now() + Duration::from_secs(seconds.into());
        let tag = digest_of([request.call_id(), request.from().tag().unwrap_or_default()]);
        let mut response = request.response(Status::OK);
        let place = self.place_in_background();
        let Accepted { key, contact, numbered } = match request.to().tag() {
            Some(given) if given == format!("{tag:016x}") => self.resubscribe(request, tag, expires_at).await?,
            Some(_) => return Err(Refusal::NoSuchSubscription),
            None => {
                response.headers_mut().set(HeaderName::TO, format_args!("{};tag={tag:016x}", request.to()));
                self.admit(request, tag, expires_at, place.is_some()).await?
            }
        };
        let headers = response.headers_mut();
        request.headers().all(HeaderName::RECORD_ROUTE).for_each(|hop| headers.append(HeaderName::RECORD_ROUTE, hop));
        headers.append(HeaderName::CONTACT, contact);
        headers.append(HeaderName::EXPIRES, seconds);

        let scscf = self.clone();
        let notifying = async move {
            match numbered {
                Some(told) => scscf.tell(&key, told, None).await,
                None => Box::pin(scscf.notify_one(&key, tag)).await,
            }
        };
        if let Some(place) = place {
            self.run_in(place, "NOTIFY", notifying);
        }
        Ok(response)
    }

    /// Our Contact. It names the pool and the set, so that any replica can find the subscription.
    pub(super) fn notifier(&self, key: &str, subscription: &Subscription) -> String {
        let set = BASE64_URL_SAFE_NO_PAD.encode(key);
        match subscription.knows_pool_name() {
            true => format!("<sip:reg.{set}@{}>", self.name.host_and_port()),
            false => format!("<sip:reg.{set}@{}>", self.address_for_servers()),
        }
    }

    /// If the first NOTIFY can follow at once, the same write takes its number.
    async fn admit(
        self: &Arc<Self>,
        request: &Request,
        tag: u64,
        expires_at: UnixTime,
        has_room: bool,
    ) -> Result<Accepted, Refusal> {
        let target = contact(request).ok_or(Refusal::Malformed("Bad Contact header: one address is needed"))?;
        let impu = Impu::parse(request.uri().as_str()).map_err(|_| Refusal::NotRegistered)?;
        let mut sets = self.sets_of(&impu).await?;
        sets.retain(|(_, set)| set.covers(impu.as_str()));
        let now = self.cscf.context.clock.now();
        let active = sets.iter().map(|(_, set)| set).filter(|set| set.normal_bindings(now).next().is_some());
        let key = active.clone().next().ok_or(Refusal::NotRegistered)?.key().to_owned();
        let authorised = active.filter_map(|set| authorise(request, set, &target, &self.cscf.domain));
        let (watcher, tied_to) = authorised.max_by_key(|(_, tied_to)| tied_to.len()).ok_or(Refusal::NotAWatcher)?;

        let new = Subscription {
            tag,
            call_id: request.call_id().into(),
            local: request.to().to_string(),
            remote: request.from().to_string(),
            target: target.to_string(),
            route: request.headers().list(HeaderName::RECORD_ROUTE).map(String::from).collect(),
            event: request.headers().get(EVENT).unwrap_or_default().into(),
            remote_cseq: request.cseq().number,
            notified: 0,
            expires_at: expires_at.as_millis(),
            watcher: watcher.into(),
            tied_to,
        };
        let can_follow = has_room && sets.iter().all(|(_, set)| set.is_watched);
        let add = |watch: Option<Watch>| {
            let mut watch = watch.unwrap_or_default();
            watch.add(new.clone(), now, self.settings.max_watchers.into())?;
            sets.iter().for_each(|(impi, _)| watch.include(impi));
            let info = watch.back_up(now);
            let numbered = can_follow.then(|| watch.number(|it| it.tag == tag));
            Ok::<_, Refusal>(Update::Write(watch.into_change(now), (info, numbered)))
        };
        let (info, numbered) = self.watches.update(&key, add).await?;
        self.report_subscriptions(&key, info);
        // A change before this mark is in the first NOTIFY, and one after it makes a notice.
        for (impi, _) in sets.iter().filter(|(_, set)| !set.is_watched) {
            self.carry_out(impi, Order::Watch(&key)).await?;
        }
        Ok(Accepted { contact: self.notifier(&key, &new), key, numbered })
    }

    async fn resubscribe(
        self: &Arc<Self>,
        request: &Request,
        tag: u64,
        expires_at: UnixTime,
    ) -> Result<Accepted, Refusal> {
        let user = request.uri().unescaped_user().unwrap_or_default();
        let token = user.strip_prefix("reg.");
        let key = token.and_then(|token| String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(token).ok()?).ok());
        let key = key.ok_or(Refusal::NoSuchSubscription)?;
        if self.cscf.settings.restoration
            && self.watches.get(&key).await?.record.is_none()
            && let Ok(impu) = Impu::parse(&key)
        {
            match self.sets_of(&impu).await {
                Ok(_) | Err(Refusal::Elsewhere) => {}
                Err(refusal) => return Err(refusal),
            }
        }
        let now = self.cscf.context.clock.now();
        let refresh = |watch: Option<Watch>| {
            let mut watch = watch.unwrap_or_default();
            let live = watch.subscriptions.iter_mut().find(|it| it.tag == tag && it.expires_at > now.as_millis());
            let subscription = live.ok_or(Refusal::NoSuchSubscription)?;
            // The same number is the same request, come by another replica.
            if request.cseq().number < subscription.remote_cseq {
                return Err(Refusal::OutOfOrder);
            }
            (subscription.remote_cseq, subscription.expires_at) = (request.cseq().number, expires_at.as_millis());
            if let Some(target) = contact(request) {
                subscription.target = target.to_string();
            }
            let contact = self.notifier(&key, subscription);
            let info = watch.back_up(now);
            Ok(Update::Write(watch.into_change(now), (info, contact)))
        };
        let (info, contact) = self.watches.update(&key, refresh).await?;
        self.report_subscriptions(&key, info);
        Ok(Accepted { key, contact, numbered: None })
    }
}

impl Watch {
    /// Each kind of watcher has its own `limit`, so that a phone cannot shut its P-CSCF out.
    fn add(&mut self, mut new: Subscription, now: UnixTime, limit: usize) -> Result<(), Refusal> {
        // A phone that has restarted knows nothing of its last dialog. A mere fetch replaces none.
        let is_restart = |old: &Subscription| {
            let targets = Uri::parse(&old.target).ok().zip(Uri::parse(&new.target).ok());
            let is_same_phone = targets.is_some_and(|(old, new)| {
                old.equivalent(&new) && old.param("gr").is_some() == new.param("gr").is_some()
            });
            new.watcher() == Watcher::User && is_same_phone && new.expires_at > now.as_millis()
        };
        let repeated = self.subscriptions.iter().find(|old| old.tag == new.tag).map(|old| old.notified);
        self.subscriptions.retain(|old| old.tag != new.tag && !(old.watcher == new.watcher && is_restart(old)));
        if self.subscriptions.iter().filter(|old| old.watcher == new.watcher).count() >= limit {
            return Err(Refusal::TooManyWatchers);
        }
        new.notified = repeated.unwrap_or(0);
        self.subscriptions.push(new);
        Ok(())
    }
}

fn check(request: &Request) -> Result<(), Refusal> {
    let (headers, bare) = (request.headers(), |value: &str| value.split(';').next().unwrap_or(value).trim().to_owned());
    if headers.get(EVENT).is_none_or(|event| bare(event) != "reg") {
        return Err(Refusal::BadEvent);
    }
    let takes_ours = |range: &str| [CONTENT_TYPE, "application/*", "*/*"].contains(&&*bare(range).to_ascii_lowercase());
    if headers.contains(HeaderName::ACCEPT) && !headers.list(HeaderName::ACCEPT).any(takes_ours) {
        return Err(Refusal::NotAcceptable);
    }
    Refusal::check_extensions(request, &[])?;
    Refusal::check_lengths(request, &STORED)
}

fn contact(request: &Request) -> Option<Uri<'_>> {
    request.contacts().next().and_then(Contact::address).map(|contact| contact.uri())
}

/// What kind of watcher the asserted identity is, and what its subscription is tied to.
fn authorise(request: &Request, set: &Registration, target: &Uri<'_>, home: &Domain) -> Option<(Watcher, String)> {
    let asserted = request.headers().list(header::P_ASSERTED_IDENTITY).filter_map(|it| NameAddr::parse(it).ok());
    asserted.map(|asserted| asserted.uri()).find_map(|uri| {
        if let Ok(impu) = Impu::parse(uri.as_str())
            && set.profile.identities().any(|public| !public.barred && public.identity == impu.as_str())
        {
            let own = own_contact(set, target, home).map(|uri| uri.to_string());
            return Some((Watcher::User, own.unwrap_or_default()));
        }
        if set.bindings.iter().any(|binding| passes_through(binding, &uri)) {
            return Some((Watcher::Pcscf, uri.to_string()));
        }
        let criteria = set.profile.service_profiles.iter().flat_map(|profile| &profile.initial_filter_criteria);
        let mut servers = criteria.filter_map(|it| Uri::parse(&it.application_server.as_ref()?.server_name).ok());
        // With the user part, since a server may be named in the same domain as the users.
        let is_server =
            servers.any(|server| same_node(&server, &uri) && server.unescaped_user() == uri.unescaped_user());
        is_server.then_some((Watcher::ApplicationServer, String::new()))
    })
}

/// The registered contact that a phone means by the Contact of its SUBSCRIBE: that URI, a GRUU of it, or its address.
fn own_contact<'a>(set: &'a Registration, target: &Uri<'_>, home: &Domain) -> Option<Uri<'a>> {
    let closeness = |binding: &'a Binding| {
        let contact = binding.address()?;
        let is_temporary = || target.unescaped_user().is_some_and(|user| user == binding.temporary_gruu);
        let is_gruu = target.param("gr").is_some_and(|gr| gruu::Wanted::Public(gr).is(binding, home) || is_temporary());
        let is_same = is_gruu || contact.uri().equivalent(target);
        (is_same || same_node(&contact.uri(), target)).then_some((is_same, contact.uri()))
    };
    set.bindings
        .iter()
        .filter(|it| !it.is_emergency)
        .filter_map(closeness)
        .max_by_key(|(is_same, _)| *is_same)
        .map(|(_, uri)| uri)
}
