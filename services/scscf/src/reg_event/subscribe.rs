//! SUBSCRIBE: making, refreshing and ending a subscription (TS 24.229 §5.4.2.1.1, RFC 6665 §4.2.1).

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ims_cscf::header::{self, EVENT};
use ims_identity::{Domain, Impi, Impu};
use ims_runtime::UnixTime;
use ims_sip::{Contact, HeaderName, Method, NameAddr, Request, Response, Status, Uri};

use super::notify::{Notifier, PendingNotify};
use super::reginfo::CONTENT_TYPE;
use crate::record::{
    Binding, Notice, Registration, SubscriberKind, Subscription, SubscriptionList, UserRecord, index_key,
};
use crate::uri::same_node;
use crate::{Refusal, Result, gruu, stable_hash};

/// RFC 3680 §4.4.
const DEFAULT_EXPIRES: u32 = 3761;
/// A subscriber asks for longer than the registration, so that it is notified of the end.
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
    holder: Impi,
    /// Names the implicit set, and reports no change.
    notice: Notice,
    /// The Contact of the 200.
    contact: String,
    /// Present if the CSeq of the first NOTIFY was stored in the same write.
    first_notify: Option<Vec<PendingNotify>>,
}

pub async fn subscribe(notifier: &Arc<Notifier>, request: &Request) -> Result<Response> {
    check(request)?;
    let longest = notifier.config.settings.max_expires.saturating_add(BEYOND_REGISTRATION);
    let seconds = request.expires().unwrap_or(DEFAULT_EXPIRES).min(longest);
    let expires_at = notifier.config.now() + Duration::from_secs(seconds.into());
    let tag = stable_hash([request.call_id(), request.from().tag().unwrap_or_default()]);
    let mut response = request.response(Status::OK);
    let background = &notifier.location.users.background;
    let permit = background.permit();
    let Accepted { holder, notice, contact, first_notify } = match request.to().tag() {
        Some(given) if given == format!("{tag:016x}") => resubscribe(notifier, request, tag, expires_at).await?,
        Some(_) => return Err(Refusal::NoSuchSubscription),
        None => {
            response.headers_mut().set(HeaderName::TO, format_args!("{};tag={tag:016x}", request.to()));
            create(notifier, request, tag, expires_at, permit.is_some()).await?
        }
    };
    let headers = response.headers_mut();
    request.headers().all(HeaderName::RECORD_ROUTE).for_each(|hop| headers.append(HeaderName::RECORD_ROUTE, hop));
    headers.append(HeaderName::CONTACT, contact);
    headers.append(HeaderName::EXPIRES, seconds);

    if notifier.config.cscf.settings.restoration {
        let (location, holder, notice) = (notifier.location.clone(), holder.clone(), notice.clone());
        let reporting = async move {
            let holders = location.holders_of(&holder, &notice).await?;
            location.restoration.report_subscriptions(&holders, &notice.set).await
        };
        background.spawn(background.permit(), "backup", Box::pin(reporting));
    }
    let notifier = notifier.clone();
    let notifying = async move {
        let pending = match first_notify {
            Some(pending) => pending,
            None => Box::pin(notifier.next_cseqs(&holder, &notice.set, |it| it.tag == tag)).await?,
        };
        notifier.notify(&holder, &notice, pending).await
    };
    background.spawn(permit, "NOTIFY", Box::pin(notifying));
    Ok(response)
}

/// With a permit the first NOTIFY follows at once, so the same write stores its CSeq.
async fn create(
    notifier: &Notifier,
    request: &Request,
    tag: u64,
    expires_at: UnixTime,
    has_permit: bool,
) -> Result<Accepted> {
    let target = contact(request).ok_or(Refusal::Malformed("Bad Contact header: one address is needed"))?;
    let impu = Impu::parse(request.uri().as_str()).map_err(|_| Refusal::NotRegistered)?;
    let mut sets = notifier.location.sets_of(&impu).await?;
    sets.retain(|it| it.set.covers(impu.as_str()));
    let now = notifier.config.now();
    let active = sets.iter().filter(|it| it.set.normal_bindings(now).next().is_some());
    let key = active.clone().next().ok_or(Refusal::NotRegistered)?.set.key().to_owned();
    let authorised =
        active.filter_map(|it| Some((it, authorise(request, &it.set, &target, &notifier.config.cscf.domain)?)));
    let (holder, (subscriber_kind, tied_to)) =
        authorised.max_by_key(|(_, (_, tied_to))| tied_to.len()).ok_or(Refusal::NotAllowedToSubscribe)?;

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
        subscriber_kind: subscriber_kind.into(),
        tied_to,
    };
    // From now on, changes by the other private identities must make notices. Earlier ones are in the first NOTIFY.
    let is_shared = sets.len() > 1 || holder.set.is_shared;
    for other in sets.iter().filter(|it| is_shared && !it.set.is_shared) {
        let mark = |record: &mut UserRecord| {
            let sets = record.user.registrations.iter_mut();
            sets.filter(|set| set.covers(impu.as_str())).for_each(|set| set.is_shared = true);
        };
        notifier.location.users.change(&other.impi, mark).await?;
    }
    let add = |record: &mut UserRecord| {
        record.user.change_subscriptions(&key, |list| {
            list.add(new.clone(), now, notifier.config.settings.max_watchers.into())?;
            list.note_report(now);
            Ok(has_permit.then(|| list.next_cseqs(|it| it.tag == tag)))
        })
    };
    let (first_notify, holder) = (notifier.location.users.try_change(&holder.impi, add).await?, holder.impi.clone());
    Ok(Accepted {
        contact: notifier.contact(&key, &new),
        first_notify: first_notify.map(|all| all.into_iter().map(|it| (holder.clone(), it)).collect()),
        notice: Notice { set: key, is_shared, ..Notice::default() },
        holder,
    })
}

async fn resubscribe(notifier: &Notifier, request: &Request, tag: u64, expires_at: UnixTime) -> Result<Accepted> {
    let user = request.uri().unescaped_user().unwrap_or_default();
    let token = user.strip_prefix("reg.");
    let key = token.and_then(|token| String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(token).ok()?).ok());
    let key = key.ok_or(Refusal::NoSuchSubscription)?;
    let mut holder = holder_of(notifier, &key, tag).await?;
    if holder.is_none()
        && notifier.config.cscf.settings.restoration
        && let Ok(impu) = Impu::parse(&key)
    {
        // It may have been lost with its record.
        match notifier.location.sets_of(&impu).await {
            Ok(_) | Err(Refusal::Elsewhere) => holder = holder_of(notifier, &key, tag).await?,
            Err(refusal) => return Err(refusal),
        }
    }
    let holder = holder.ok_or(Refusal::NoSuchSubscription)?;
    let refresh = |UserRecord { user, now, .. }: &mut UserRecord| {
        let is_shared = user.set_named(&key).is_none_or(|set| set.is_shared);
        user.change_subscriptions(&key, |list| {
            list.note_report(*now);
            let live = list.subscriptions.iter_mut().find(|it| it.tag == tag && it.expiry() > *now);
            let subscription = live.ok_or(Refusal::NoSuchSubscription)?;
            // An equal CSeq is the same request, which another replica has already handled.
            if request.cseq().number < subscription.remote_cseq {
                return Err(Refusal::OutOfOrder);
            }
            (subscription.remote_cseq, subscription.expires_at) = (request.cseq().number, expires_at.as_millis());
            if let Some(target) = contact(request) {
                subscription.target = target.to_string();
            }
            Ok((notifier.contact(&key, subscription), is_shared))
        })
    };
    let (contact, is_shared) = notifier.location.users.try_change(&holder, refresh).await?;
    let notice = Notice { set: key, is_shared, ..Notice::default() };
    Ok(Accepted { holder, notice, contact, first_notify: None })
}

/// The private identity whose record has this subscription.
async fn holder_of(notifier: &Notifier, key: &str, tag: u64) -> Result<Option<Impi>> {
    for impi in notifier.location.users.index.get(&index_key(key)).await?.impis {
        let UserRecord { user, .. } = notifier.location.restoration.load_checked(&impi).await?;
        if user.subscriptions_to(key).is_some_and(|list| list.subscriptions.iter().any(|it| it.tag == tag)) {
            return Ok(Some(impi));
        }
    }
    Ok(None)
}

impl SubscriptionList {
    /// Each kind of subscriber has its own `limit`, so that a phone cannot lock its P-CSCF out.
    fn add(&mut self, mut new: Subscription, now: UnixTime, limit: usize) -> Result<()> {
        // A restarted phone has lost its last dialog, so the new one replaces it. A fetch (Expires: 0) replaces none.
        let is_restart = |old: &Subscription| {
            let targets = Uri::parse(&old.target).ok().zip(Uri::parse(&new.target).ok());
            let is_same_phone = targets.is_some_and(|(old, new)| {
                old.equivalent(&new) && old.param("gr").is_some() == new.param("gr").is_some()
            });
            new.subscriber_kind() == SubscriberKind::User && is_same_phone && new.expires_at > now.as_millis()
        };
        let repeated = self.subscriptions.iter().find(|old| old.tag == new.tag).map(|old| old.notified);
        self.subscriptions
            .retain(|old| old.tag != new.tag && !(old.subscriber_kind == new.subscriber_kind && is_restart(old)));
        if self.subscriptions.iter().filter(|old| old.subscriber_kind == new.subscriber_kind).count() >= limit {
            return Err(Refusal::TooManySubscriptions);
        }
        new.notified = repeated.unwrap_or(0);
        self.subscriptions.push(new);
        Ok(())
    }
}

/// Whether the S-CSCF is itself the notifier for this request, and does not route it.
pub fn is_ours(request: &Request) -> bool {
    let package = request.headers().get(EVENT).and_then(|event| event.split(';').next()).map(str::trim);
    let package = package.filter(|name| !name.is_empty());
    request.method() == Method::Subscribe && (package.is_none_or(|name| name == "reg") || request.to().tag().is_some())
}

fn check(request: &Request) -> Result<()> {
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

/// The kind of subscriber and what its subscription is tied to, if the asserted identity may subscribe.
fn authorise(
    request: &Request,
    set: &Registration,
    target: &Uri<'_>,
    home: &Domain,
) -> Option<(SubscriberKind, String)> {
    let asserted = request.headers().list(header::P_ASSERTED_IDENTITY).filter_map(|it| NameAddr::parse(it).ok());
    asserted.map(|asserted| asserted.uri()).find_map(|uri| {
        if let Ok(impu) = Impu::parse(uri.as_str())
            && set.profile.identities().any(|public| !public.barred && public.identity == impu.as_str())
        {
            let own = own_contact(set, target, home).map(|uri| uri.to_string());
            return Some((SubscriberKind::User, own.unwrap_or_default()));
        }
        if set.bindings.iter().any(|binding| binding.passes_through(&uri)) {
            return Some((SubscriberKind::Pcscf, uri.to_string()));
        }
        let criteria = set.profile.service_profiles.iter().flat_map(|profile| &profile.initial_filter_criteria);
        let mut servers = criteria.filter_map(|it| Uri::parse(&it.application_server.as_ref()?.server_name).ok());
        // With the user part, since a server may be named in the same domain as the users.
        let is_server =
            servers.any(|server| same_node(&server, &uri) && server.unescaped_user() == uri.unescaped_user());
        is_server.then_some((SubscriberKind::ApplicationServer, String::new()))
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
