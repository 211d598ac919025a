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
mod counters;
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
use crate::breakout::Breakout;
use crate::counters::Counters;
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
use crate::reg_event::{ImpliedNotifier, Notifier, SubscribeHandler};
use crate::registrar::Registrar;
use crate::restoration::Restoration;
use crate::route::Routes;
use crate::session::{Originating, Sessions};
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
    let config = Arc::new(Config { cscf: cscf.clone(), settings, name });
    let (endpoint, hss, resolver) = (&listener.0, Hss(cx.clone()), Resolver::system());
    let (counters, hops) = (Counters::new(&cscf.context.metrics), Hops::new(cscf, endpoint.clone()));
    let routes = Routes::new(&config, endpoint);
    let uac = Arc::new(Uac::new(&config, &hops, endpoint, &resolver));
    let delivery = Arc::new_cyclic(|delivery: &Weak<Delivery>| {
        let users = Users::new(&config, store, Background::new(&cscf.context, delivery.clone()), counters.restored);
        let restoration = Restoration::new(&config, &users, &hss);
        let location = LocationService::new(&config, &restoration, &hss);
        let registrar = Registrar::new(&config, &location, &hss);
        let calls = CallRecords::new(&config, store, &restoration);
        Delivery {
            notifier: Notifier::new(&config, &location, &routes, &uac),
            implied: ImpliedNotifier::new(&config, &users, &uac),
            third_party: ThirdPartyRegistration::new(&config, store, &registrar, &routes, &uac),
            release: CallRelease::new(&config, calls, &hops, counters.released),
            registrar,
            users,
        }
    });
    let (registrar, calls) = (delivery.registrar.clone(), delivery.release.calls.clone());
    let (config, location) = (|| config.clone(), || registrar.location.clone());
    let authentication = ProxyAuthentication::new(&config(), store, hss);
    let dispatcher = Dispatcher {
        subscriptions: SubscribeHandler { config: config(), location: location(), notifier: delivery.notifier.clone() },
        sessions: Sessions {
            forwarder: Forwarder { config: config(), routes: routes.clone(), hops: hops.clone(), calls: calls.clone() },
            location: location(),
            originating: Originating { config: config(), location: location(), authentication },
            isc: Isc::new(&config(), store, &location(), counters.server_failures),
            breakout: Breakout { config: config(), location: location(), resolver },
        },
        dialogs: DialogRouter { config: config(), routes: routes.clone(), hops: hops.clone(), calls },
        config: config(),
        registrar: registrar.clone(),
        _delivery: delivery.clone(),
        routes,
        hops,
    };
    let (shutdown, name) = (cscf.context.shutdown.clone(), config().name.clone());
    shutdown.spawn(registrar.clone().run_timers());
    shutdown.spawn(delivery.users.clone().sweep_old_tables());
    shutdown.spawn(delivery.release.clone().run_timers());
    shutdown.clone().spawn(async move { cx.serve_pushes(name.as_str(), registrar, &shutdown).await });
    cscf.serve(Side::Core, listener, dispatcher);
    Ok(())
}
