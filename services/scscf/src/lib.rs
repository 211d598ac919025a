//! The Serving CSCF (TS 24.229 §5.4): authenticates users, is their registrar, and routes their requests.
//!
//! Every SIP request enters at `dispatch`, which hands it to `registrar`, `reg_event`, `session` or `dialog`. A session
//! goes on to `isc` and `breakout`. This file only wires the procedures together.
//!
//! All pools share one [`record::User`] for each private identity. `users` stores it, `restoration` rebuilds it from
//! the HSS, and `location` finds it by public identity. A change stores its `outbox` notice in the same write, and
//! `delivery` sends that after the answer.

mod authentication;
mod breakout;
mod delivery;
mod dialog;
mod dispatch;
mod forwarding;
mod gruu;
mod hash;
mod hss;
mod isc;
mod location;
mod outbox;
mod record;
mod refusal;
mod reg_event;
mod register_request;
mod registrar;
mod restoration;
mod route;
mod screening;
mod session;
mod settings;
mod uac;
mod uri;
mod users;
mod xml;

use std::sync::{Arc, Weak};

use ims_cscf::{Cscf, Hops, Listener, Side};
use ims_cx::Cx;
use ims_sip::Resolver;
use ims_store::Store;

use crate::authentication::ProxyAuthentication;
use crate::delivery::Delivery;
use crate::dialog::{CallRecords, CallRelease, DialogRouter};
use crate::dispatch::Dispatcher;
use crate::forwarding::Forwarder;
use crate::hash::stable_hash;
use crate::hss::Hss;
use crate::isc::{Isc, ThirdPartyRegistration};
use crate::location::LocationService;
use crate::outbox::Background;
use crate::refusal::{Refusal, Result};
use crate::reg_event::Notifier;
use crate::registrar::Registrar;
use crate::restoration::Restoration;
use crate::route::Routes;
use crate::session::Sessions;
use crate::settings::Config;
pub use crate::settings::{InvalidSettings, Name, PendingChallenge, Settings, WrongDigest};
use crate::uac::Uac;
use crate::users::Users;

/// Starts one replica of the pool called `name`.
pub fn start(
    cscf: &Cscf,
    settings: Settings,
    name: Name,
    listener: Listener,
    store: &Store,
    cx: Arc<dyn Cx>,
) -> Result<(), InvalidSettings> {
    settings.check()?;
    let config = Arc::new(Config { cscf: cscf.clone(), settings, name: name.clone() });
    let config = || config.clone();
    let (hss, hops, resolver) = (Hss { cx: cx.clone() }, Hops::new(cscf, listener.0.clone()), Resolver::system());
    let routes = Routes { config: config(), endpoint: listener.0.clone() };
    let (hss, hops, routes) = (|| hss.clone(), || hops.clone(), || routes.clone());
    let uac = Arc::new(Uac { config: config(), hops: hops(), routes: routes(), resolver: resolver.clone() });
    let delivery = Arc::new_cyclic(|delivery: &Weak<Delivery>| {
        let users = Users::new(&config(), store, Background::new(&cscf.context, delivery.clone()));
        let restoration = Arc::new(Restoration { config: config(), users: users.clone(), hss: hss() });
        let calls = CallRecords::new(&config(), store, &restoration);
        let location = Arc::new(LocationService { config: config(), users: users.clone(), restoration, hss: hss() });
        let notifier = Arc::new(Notifier { config: config(), location: location.clone(), uac: uac.clone() });
        let registrar = Arc::new(Registrar { config: config(), users: users.clone(), location, hss: hss() });
        let third_party = ThirdPartyRegistration { config: config(), cseqs: store.table(), registrar, uac };
        Delivery { users, notifier, third_party, release: CallRelease::new(&config(), calls, &hops()) }
    });
    let (registrar, calls) = (delivery.third_party.registrar.clone(), delivery.release.calls.clone());
    let location = registrar.location.clone();
    let sessions = Sessions {
        forwarder: Forwarder { config: config(), routes: routes(), hops: hops(), calls: calls.clone(), location },
        authentication: ProxyAuthentication { config: config(), nonces: store.table(), hss: hss() },
        isc: Isc::new(&config(), store),
        resolver,
    };
    let dialogs = DialogRouter { config: config(), routes: routes(), hops: hops(), calls };

    let (shutdown, receiver) = (cscf.context.shutdown.clone(), registrar.clone());
    shutdown.spawn(registrar.clone().run_timers());
    shutdown.spawn(delivery.users.clone().sweep_old_tables());
    shutdown.spawn(delivery.release.clone().run_timers());
    shutdown.clone().spawn(async move { cx.serve_pushes(name.as_str(), receiver, &shutdown).await });
    let dispatcher =
        Dispatcher { config: config(), routes: routes(), hops: hops(), registrar, sessions, dialogs, delivery };
    cscf.serve(Side::Core, listener, dispatcher);
    Ok(())
}
