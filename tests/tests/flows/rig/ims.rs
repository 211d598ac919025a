//! The four roles, wired as `ims dev` wires them but with nothing real underneath.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use ims_cscf::{Cscf, Side};
use ims_hss::{Hss, wire};
use ims_runtime::directory::{Address, Directory, Pool};
use ims_runtime::{Context, Shutdown};
use ims_sip::{Config, Datagram, Endpoint, Message, Network, Request, Response, Tap};
use ims_store::{Options, Record, Store};
use parking_lot::Mutex;
use tower::ServiceExt;

use super::DOMAIN;
use super::cx::CxTap;

pub const PCSCF: &str = "192.0.2.1:5060";
const PCSCF_CORE: &str = "10.0.0.1:5070";
const ICSCF: &str = "10.0.1.1:5080";

const SUBSCRIBERS: &str = "
subscribers:
  - {imsi: '001010000000001', msisdn: '15555550101', k: 465b5ce8b199b49faa5f0a2ee238a6bc, opc: cd63cb71954a9f4e48a5994e37a02baf}
  - {impi: alice, password: wonderland}
  - {impi: bob, impu: 'sip:+15555550102@home1.net', password: builder, digest: md5}
";

#[derive(clap::Args)]
struct Settings {
    #[command(flatten)]
    cscf: ims_cscf::Settings,
    #[command(flatten)]
    pcscf: ims_pcscf::Settings,
    #[command(flatten)]
    scscf: ims_scscf::Settings,
}

/// How a test's core differs from the usual one.
pub struct Plan {
    pub flags: &'static [&'static str],
    pub pools: Vec<Pool>,
    /// YAML, beyond the usual subscribers.
    pub subscribers: &'static str,
}

impl Default for Plan {
    fn default() -> Self {
        Self { flags: &[], pools: vec![pool(1, 1, &[])], subscribers: "" }
    }
}

/// `sip:scscfN.home1.net`, with its replicas at `10.N.0.1` and up.
pub fn pool(number: u8, replicas: u8, capabilities: &[u32]) -> Pool {
    Pool {
        name: format!("sip:scscf{number}.{DOMAIN}"),
        capabilities: capabilities.into(),
        weight: 1,
        replicas: (1..=replicas).map(|replica| Address::Ip(([10, number, 0, replica], 5090).into())).collect(),
    }
}

pub struct Ims {
    pub network: Network,
    pub cx: Arc<CxTap>,
    pub hss: Hss,
    /// The S-CSCFs' store and the P-CSCF's are apart, so that each can fail alone.
    pub scscf_store: Store,
    pub pcscf_store: Store,
    pub context: Context,
    pools: Vec<Pool>,
    replicas: HashMap<SocketAddr, (Endpoint, Shutdown)>,
    tap: Mutex<(Tap, Vec<Datagram>)>,
}

impl Ims {
    pub async fn start() -> Self {
        Self::planned(Plan::default()).await
    }

    pub async fn with_flags(flags: &'static [&'static str]) -> Self {
        Self::planned(Plan { flags, ..Plan::default() }).await
    }

    pub async fn planned(plan: Plan) -> Self {
        let settings: Settings = ims_runtime::settings::from_flags(plan.flags).unwrap();
        let (context, network) = (Context::simulated("core", 7), Network::new());
        let store = |name| Store::memory(&context, Options::named(name));
        let (scscf_store, pcscf_store) = (store("state"), store("state"));
        let hss = Hss::new(&context, store("subscribers"), DOMAIN.parse().unwrap(), Default::default());
        hss.import(format!("{SUBSCRIBERS}{}", plan.subscribers), "subscribers.yaml").await.unwrap();
        hss.start_timers(&context);
        let cx = Arc::new(CxTap::new(hss.clone()));

        let peers = vec![PCSCF_CORE.parse::<SocketAddr>().unwrap().ip()];
        let directory =
            Directory { icscf: vec![ICSCF.parse().unwrap()], scscf: plan.pools.clone(), peers, hss: Vec::new() }
                .fixed();
        let cscf = || Cscf {
            context: Context { shutdown: Shutdown::default(), ..context.clone() },
            domain: DOMAIN.parse().unwrap(),
            directory: directory.clone(),
            settings: settings.cscf.clone(),
        };
        let attach = |cscf: &Cscf, side, address: &str| {
            let config = cscf.endpoint_config(side, address.parse().unwrap(), None);
            Endpoint::attach(&network, Config { seed: Some(context.entropy.u64()), ..config }).unwrap()
        };

        let edge = cscf();
        let (access, core) = (attach(&edge, Side::Access, PCSCF), attach(&edge, Side::Core, PCSCF_CORE));
        ims_pcscf::start(&edge, settings.pcscf.clone(), access, core, &pcscf_store);
        ims_icscf::start(&edge, attach(&edge, Side::Core, ICSCF), cx.clone());
        let mut replicas = HashMap::new();
        for pool in &plan.pools {
            for replica in &pool.replicas {
                let cscf = cscf();
                let (listener, name) = (attach(&cscf, Side::Core, &replica.to_string()), pool.name.parse().unwrap());
                replicas.insert(listener.0.local_addr(), (listener.0.clone(), cscf.context.shutdown.clone()));
                ims_scscf::start(&cscf, settings.scscf.clone(), name, listener, &scscf_store, cx.clone()).unwrap();
            }
        }
        let tap = Mutex::new((network.tap(), Vec::new()));
        Self { network, cx, hss, scscf_store, pcscf_store, context, pools: plan.pools, replicas, tap }
    }

    pub async fn advance(&self, seconds: u64) {
        tokio::time::sleep(Duration::from_secs(seconds)).await;
    }

    /// Ends an S-CSCF replica without a word.
    pub async fn kill(&self, replica: &str) {
        self.replicas[&replica.parse().unwrap()].0.close().await;
        self.drain(replica).await;
    }

    pub async fn drain(&self, replica: &str) {
        self.replicas[&replica.parse().unwrap()].1.drain(Duration::ZERO, Duration::ZERO).await;
    }

    pub async fn lose_scscf_state(&self) {
        for pool in &self.pools {
            let users = self.scscf_store.scoped_table::<AnyUser>(&pool.name);
            for (id, _) in users.scan(None, 100).await.unwrap().records {
                users.put(&id, ims_store::Change::delete()).await.unwrap();
            }
        }
    }

    /// What the HSS says of a subscriber's first implicit set.
    pub async fn at_hss(&self, id: &str) -> wire::Registration {
        let request = axum::http::Request::get(format!("/v1/registrations/{id}")).header("host", "localhost");
        let answer = self.hss.admin_router(None).oneshot(request.body(Body::empty()).unwrap()).await.unwrap();
        let body = axum::body::to_bytes(answer.into_body(), 1 << 20).await.unwrap();
        serde_json::from_slice::<Vec<_>>(&body).unwrap().remove(0)
    }

    pub async fn is_registered(&self, id: &str) -> bool {
        self.at_hss(id).await.state == wire::RegistrationState::Registered
    }

    /// Waits out the repeat window, and checks that neither the HSS nor a CSCF has anything left of this user.
    pub async fn assert_forgotten(&self, id: &str) {
        self.advance(34).await;
        let state = self.at_hss(id).await;
        assert_eq!(state.state, wire::RegistrationState::NotRegistered);
        assert_eq!((state.scscf, state.authentication_pending, state.contacts.len()), (None, false, 0));
        for pool in &self.pools {
            let users = self.scscf_store.scoped_table::<AnyUser>(&pool.name).scan(None, 10).await.unwrap();
            assert_eq!(users.records, []);
        }
        assert_eq!(self.pcscf_store.table::<AnyAssociation>().scan(None, 10).await.unwrap().records, []);
    }

    fn messages(&self, keep: impl Fn(&SocketAddr, &SocketAddr) -> bool) -> Vec<Message> {
        let (tap, seen) = &mut *self.tap.lock();
        seen.extend(tap.take());
        seen.iter().filter(|it| keep(&it.from, &it.to)).map(|it| Message::parse(&it.bytes).unwrap()).collect()
    }

    /// The requests that have been sent to addresses that start with this text.
    pub fn requests_to(&self, address: &str) -> Vec<Request> {
        let messages = self.messages(|_, to| to.to_string().starts_with(address));
        messages.into_iter().filter_map(Message::into_request).collect()
    }

    pub fn responses_from(&self, address: &str) -> Vec<Response> {
        let messages = self.messages(|from, _| from.to_string().starts_with(address));
        messages.into_iter().filter_map(Message::into_response).collect()
    }

    pub fn last_at_icscf(&self) -> Request {
        self.requests_to(ICSCF).pop().unwrap()
    }
}

/// Stand-ins that read any record of a kind.
macro_rules! any_record {
    ($($name:ident $kind:literal),*) => {$(
        #[derive(PartialEq, prost::Message)]
        struct $name {}

        impl Record for $name {
            const KIND: &'static str = $kind;
            const FORMAT: u32 = u32::MAX;
            const SECRET: bool = false;
        }
    )*};
}
any_record!(AnyUser "user", AnyAssociation "association");
