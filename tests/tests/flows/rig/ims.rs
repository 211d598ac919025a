//! The four roles, wired as `ims dev` wires them but with nothing real underneath.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use ims_admin::{AdminApi, wire};
use ims_cscf::{Cscf, Listener, Side};
use ims_hss::Hss;
use ims_runtime::directory::{Address, Directory, Pool};
use ims_runtime::{Context, Shutdown};
use ims_sip::{Config, Datagram, Endpoint, Message, Method, Network, Request, Response, Tap};
use ims_store::{Options, Store};
use parking_lot::Mutex;
use tokio::sync::watch;
use tower::ServiceExt;

use super::DOMAIN;
use super::cx::CxTap;
use super::records::*;
use super::refusals::Refusals;
use super::standard_hss::HssKind;

pub const PCSCF: &str = "192.0.2.1:5060";
pub const PCSCF_CORE: &str = "10.0.0.1:5070";
/// Trusted, for a test that starts a second P-CSCF.
pub const SPARE_PCSCF_CORE: &str = "10.0.0.2:5070";
pub const ICSCF: &str = "10.0.1.1:5080";
const LONGEST_REGISTRATION: Duration = Duration::from_secs(600_000);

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
    pcscf: ims_pcscf::Config,
    #[command(flatten)]
    icscf: ims_icscf::Settings,
    #[command(flatten)]
    scscf: ims_scscf::Settings,
}

/// How a test's core differs from the usual one.
pub struct Plan {
    pub flags: &'static [&'static str],
    pub pools: Vec<Pool>,
    /// YAML, beyond the usual subscribers.
    pub subscribers: &'static str,
    pub site: Site,
    pub seed: u64,
    pub hss: HssKind,
}

/// Where the P-CSCF and the I-CSCF are, and the names that they advertise.
#[derive(Clone, Copy)]
pub struct Site {
    pub pcscf: &'static str,
    pub pcscf_core: &'static str,
    pub pcscf_name: Option<&'static str>,
    pub icscf: &'static str,
    pub icscf_name: Option<&'static str>,
}

impl Default for Plan {
    fn default() -> Self {
        let site = Site { pcscf: PCSCF, pcscf_core: PCSCF_CORE, pcscf_name: None, icscf: ICSCF, icscf_name: None };
        Self { flags: &[], pools: vec![pool(1, 1, &[])], subscribers: "", site, seed: 7, hss: HssKind::Ours }
    }
}

/// `sip:scscfN.home1.net`, with its replicas at `10.N.0.1` and up.
pub fn pool(number: u8, replicas: u8, capabilities: &[u32]) -> Pool {
    Pool {
        name: format!("sip:scscf{number}.{DOMAIN}"),
        capabilities: capabilities.into(),
        weight: 1,
        failed: false,
        replicas: (1..=replicas).map(|replica| Address::Ip(([10, number, 0, replica], 5090).into())).collect(),
    }
}

/// A test must end with [`finish`](Self::finish).
pub struct Ims {
    pub network: Network,
    pub cx: Arc<CxTap>,
    pub hss: Hss,
    pub admin_api: AdminApi,
    /// The state store, which all roles share.
    pub store: Store,
    pub context: Context,
    pub hss_store: Store,
    settings: Settings,
    directory: watch::Sender<Arc<Directory>>,
    pools: Vec<Pool>,
    /// By the address that the core knows.
    replicas: Mutex<HashMap<SocketAddr, (Vec<Endpoint>, Shutdown)>>,
    tap: Mutex<(Tap, Vec<Datagram>)>,
    refusals: Arc<Refusals>,
    keeps_scscf_name: bool,
    is_finished: bool,
}

impl Drop for Ims {
    fn drop(&mut self) {
        assert!(self.is_finished || std::thread::panicking(), "a flow test must end with `ims.finish().await`");
    }
}

impl Ims {
    pub async fn start() -> Self {
        Self::planned(Plan::default()).await
    }

    pub async fn with_flags(flags: &'static [&'static str]) -> Self {
        Self::planned(Plan { flags, ..Plan::default() }).await
    }

    pub async fn planned(plan: Plan) -> Self {
        let (context, network, site) = (Context::simulated("core", plan.seed), Network::new(), plan.site);
        let [store, hss_store] = ["state", "subscribers"].map(|name| Store::memory(&context, Options::named(name)));
        let hss = Hss::new(&context, hss_store.clone(), DOMAIN.parse().unwrap(), Default::default());
        let settings: Settings = ims_runtime::settings::from_flags(plan.flags).unwrap();
        let numbering = settings.cscf.numbering.clone();
        let admin_api = AdminApi::new(hss.clone(), DOMAIN.parse().unwrap(), numbering, context.clock);
        let admin_api = admin_api.with_state(Some(store.clone()));
        admin_api.import(format!("{SUBSCRIBERS}{}", plan.subscribers), "subscribers.yaml").await.unwrap();
        hss.start_timers(&context);

        let peers = [site.pcscf_core, SPARE_PCSCF_CORE].map(|it| it.parse::<SocketAddr>().unwrap().ip()).into();
        let icscf = vec![site.icscf.parse().unwrap()];
        let ims = Self {
            cx: Arc::new(CxTap::new(plan.hss.in_front_of(&hss))),
            settings,
            directory: watch::Sender::new(
                Directory { icscf, scscf: plan.pools.clone(), peers, ..Directory::default() }.into(),
            ),
            pools: plan.pools,
            replicas: Mutex::default(),
            tap: Mutex::new((network.tap(), Vec::new())),
            refusals: Arc::default(),
            keeps_scscf_name: plan.flags.contains(&"--keep-scscf-name"),
            is_finished: false,
            network,
            hss,
            admin_api,
            store,
            hss_store,
            context,
        };
        ims.start_pcscf(site.pcscf, site.pcscf_core, site.pcscf_name);
        let icscf = ims.cscf();
        let listener = ims.attach(&icscf, Side::Core, site.icscf, site.icscf_name);
        ims_icscf::start(&icscf, ims.settings.icscf.clone(), listener, ims.cx.clone());
        for pool in &ims.pools {
            pool.replicas.iter().for_each(|replica| ims.start_scscf(pool, &replica.to_string()));
        }
        ims
    }

    pub fn start_pcscf(&self, access: &str, core: &str, name: Option<&str>) {
        let cscf = self.cscf();
        let (access, core) =
            (self.attach(&cscf, Side::Access, access, None), self.attach(&cscf, Side::Core, core, name));
        let mut endpoints = vec![access.0.clone(), core.0.clone()];
        let esp = self.settings.pcscf.ipsec.esp_config(&cscf, &access.0).unwrap();
        let esp = esp.map(|config| ims_esp::Config { sip: self.refusals.watch(config.sip), ..config });
        let esp = esp.map(|config| ims_esp::Esp::attach(&self.network, config).unwrap());
        let ipsec = esp.map(|(esp, endpoint, incoming)| (esp, (endpoint, incoming)));
        endpoints.extend(ipsec.iter().map(|(_, listener)| listener.0.clone()));
        self.replicas.lock().insert(core.0.local_addr(), (endpoints, cscf.context.shutdown.clone()));
        let access = ims_pcscf::Access { ipsec, ..access.into() };
        ims_pcscf::start_with(&cscf, self.settings.pcscf.clone(), access, core, &self.store);
    }

    pub fn start_scscf(&self, pool: &Pool, address: &str) {
        let cscf = self.cscf();
        let (listener, name) = (self.attach(&cscf, Side::Core, address, None), pool.name.parse().unwrap());
        self.replicas.lock().insert(listener.0.local_addr(), (vec![listener.0.clone()], cscf.context.shutdown.clone()));
        ims_scscf::start(&cscf, self.settings.scscf.clone(), name, listener, &self.store, self.cx.clone()).unwrap();
    }

    /// Replaces the first S-CSCF replica by one that has these flags.
    pub async fn restart_scscf_with(&mut self, flags: &[&str]) {
        let (pool, address) = (self.pools[0].clone(), self.pools[0].replicas[0].to_string());
        self.kill(&address).await;
        self.settings = ims_runtime::settings::from_flags(flags).unwrap();
        self.start_scscf(&pool, &address);
    }

    fn cscf(&self) -> Cscf {
        Cscf {
            context: Context { shutdown: Shutdown::default(), ..self.context.clone() },
            domain: DOMAIN.parse().unwrap(),
            directory: self.directory.subscribe(),
            settings: self.settings.cscf.clone(),
        }
    }

    fn attach(&self, cscf: &Cscf, side: Side, address: &str, name: Option<&str>) -> Listener {
        let config = cscf.endpoint_config(side, address.parse().unwrap(), name.map(|name| name.parse().unwrap()));
        let config = self.refusals.watch(config);
        Endpoint::attach(&self.network, Config { seed: Some(self.context.entropy.u64()), ..config }).unwrap()
    }

    /// Ends every outage, lets every timer run, and checks that nothing but the subscribers is left, and that
    /// each refusal by a CSCF had a Warning.
    ///
    /// The clock jumps, since sleeping that long would run each poll of the timers some 600,000 times. The second jump
    /// is for what the first one's timers began.
    pub async fn finish(mut self) {
        self.is_finished = true;
        self.store.set_available(true);
        self.cx.set_unreachable(false);
        for pool in &self.pools {
            let addresses = pool.replicas.iter().map(|it| it.to_string().parse::<SocketAddr>().unwrap());
            let mut stopped = addresses.filter(|it| self.replicas.lock()[it].1.is_stopping()).collect::<Vec<_>>();
            if stopped.len() == pool.replicas.len()
                && let Some(address) = stopped.pop()
            {
                // The test may have put something else at the old port.
                self.start_scscf(pool, &SocketAddr::new(address.ip(), 0).to_string());
            }
        }
        for _ in 0..2 {
            tokio::time::advance(LONGEST_REGISTRATION).await;
            self.advance(70).await;
        }
        // The last timers may have met a damaged record, which is then kept for a week.
        if self.store.inventory().unwrap().iter().any(|name| name.contains("/damaged:")) {
            tokio::time::advance(Duration::from_secs(7 * 24 * 3600)).await;
        }

        self.refusals.assert_all_had_a_warning();
        self.assert_no_state();
        assert_eq!(self.histories(), [""; 0]);
        let ids = self.assert_only_subscribers();
        for impi in ids.iter().filter(|id| id.contains('@') && !id.contains(':')) {
            self.all_at_hss(impi).await.into_iter().for_each(|it| self.assert_released(it));
        }
    }

    pub async fn advance(&self, seconds: u64) {
        tokio::time::sleep(Duration::from_secs(seconds)).await;
    }

    /// Ends an S-CSCF or P-CSCF replica without a word.
    pub async fn kill(&self, replica: &str) {
        let endpoints = self.replicas.lock()[&replica.parse().unwrap()].0.clone();
        for endpoint in endpoints {
            endpoint.close().await;
        }
        self.drain(replica).await;
    }

    pub async fn drain(&self, replica: &str) {
        let shutdown = self.replicas.lock()[&replica.parse().unwrap()].1.clone();
        shutdown.drain(Duration::ZERO, Duration::ZERO).await;
    }

    /// Loses the users' records and their index, and nothing else.
    pub async fn lose_scscf_state(&self) {
        erase::<AnyUser>(self.store.table()).await;
        erase::<AnyIndexEntry>(self.store.table()).await;
    }

    /// What `FLUSHALL` does to the state store.
    pub async fn flush(&self) {
        self.store.flush();
    }

    /// Changes the directory, as the operator does.
    pub fn publish(&self, change: impl FnOnce(&mut Directory)) {
        self.directory.send_modify(|directory| change(Arc::make_mut(directory)));
    }

    /// The sum of the series whose line has this text.
    pub fn metric(&self, text: &str) -> u64 {
        let all = self.context.metrics.render();
        let series = all.lines().filter(|line| !line.starts_with('#') && line.contains(text));
        series.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    }

    /// How many records of this kind the state store has.
    pub fn stored(&self, kind: &str) -> usize {
        self.store.inventory().unwrap().iter().filter(|name| name.split([':', '@']).next() == Some(kind)).count()
    }

    pub fn esp_sets(&self) -> u64 {
        self.metric("ims_esp_sets")
    }

    /// What the HSS says of a subscriber's first implicit set.
    pub async fn at_hss(&self, id: &str) -> wire::Registration {
        self.all_at_hss(id).await.remove(0)
    }

    async fn all_at_hss(&self, id: &str) -> Vec<wire::Registration> {
        let request = axum::http::Request::get(format!("/v1/registrations/{id}")).header("host", "localhost");
        let answer = self.admin_api.router(None).oneshot(request.body(Body::empty()).unwrap()).await.unwrap();
        let body = axum::body::to_bytes(answer.into_body(), 1 << 20).await.unwrap();
        serde_json::from_slice(&body).unwrap()
    }

    pub async fn is_registered(&self, id: &str) -> bool {
        self.at_hss(id).await.state == wire::RegistrationState::Registered
    }

    /// Waits out the repeat window, and checks that neither the HSS nor a CSCF has anything left of this user.
    pub async fn assert_forgotten(&self, id: &str) {
        self.advance(34).await;
        self.assert_released(self.at_hss(id).await);
        self.assert_no_state();
        self.assert_only_subscribers();
    }

    /// Returns the identities under which they are stored.
    fn assert_only_subscribers(&self) -> Vec<String> {
        let id =
            |name: &String| name.strip_prefix("subscriber:").unwrap_or_else(|| panic!("the HSS holds {name}")).into();
        self.hss_store.inventory().unwrap().iter().map(id).collect()
    }

    fn assert_released(&self, it: wire::Registration) {
        assert_eq!((it.authentication_pending, it.contacts.len()), (false, 0), "{it:?}");
        // An S-CSCF that has run an unregistered user's services stays assigned (TS 29.228 §6.1.2.1).
        let was_served = it.state == wire::RegistrationState::Unregistered && self.cx.has_served_unregistered();
        if !self.keeps_scscf_name && !was_served {
            assert_eq!((it.state, &it.scscf), (wire::RegistrationState::NotRegistered, &None), "{it:?}");
        }
        assert_ne!(it.state, wire::RegistrationState::Registered, "{it:?}");
    }

    /// No record of any kind or scope.
    fn assert_no_state(&self) {
        assert_eq!(state_in(&self.store), [""; 0], "left in the state store");
    }

    /// The names of the P-CSCF's records.
    pub fn at_pcscf(&self) -> Vec<String> {
        let is_pcscfs = |name: &String| ["association:", "flow:", "esp@"].iter().any(|kind| name.starts_with(kind));
        state_in(&self.store).into_iter().filter(is_pcscfs).collect()
    }

    /// The names of the records for `ims why`.
    pub fn histories(&self) -> Vec<String> {
        self.store.inventory().unwrap().into_iter().filter(|name| name.starts_with("history:")).collect()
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

    /// The statuses of the answers to REGISTERs from there.
    pub fn registrar_said(&self, address: &str) -> Vec<u16> {
        let answers = self.responses_from(address).into_iter().filter(|it| it.cseq().method == "REGISTER");
        answers.map(|it| it.status().code()).collect()
    }

    /// The last REGISTER that reached the I-CSCF.
    pub fn last_at_icscf(&self) -> Request {
        self.requests_to(ICSCF).into_iter().rfind(|request| request.method() == Method::Register).unwrap()
    }
}

/// All records but the history, which is meant to outlast a registration, and the one by which the P-CSCF knows that
/// the store has not been emptied.
fn state_in(store: &Store) -> Vec<String> {
    let all = store.inventory().unwrap().into_iter();
    all.filter(|name| name != "epoch:table" && !name.starts_with("history:")).collect()
}

#[tokio::test(start_paused = true)]
#[should_panic(expected = "user@elsewhere:left-behind")]
async fn a_record_that_outlasts_every_timer_fails_the_test() {
    let ims = Ims::start().await;
    let table = ims.store.scoped_table("elsewhere");
    table.put("left-behind", ims_store::Change::put(&AnyUser {})).await.unwrap();
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
#[should_panic(expected = "403 Forbidden to REGISTER")]
async fn a_refusal_without_a_warning_fails_the_test() {
    let ims = Ims::start().await;
    let (_endpoint, mut incoming) = ims.attach(&ims.cscf(), Side::Core, "10.0.0.9:5060", None);
    let mut alice = ims.alice();
    let request = alice.phone.register(600);
    tokio::join!(alice.send_to("10.0.0.9:5060", request), async {
        let transaction = incoming.next().await.unwrap();
        transaction.respond(transaction.request().response(ims_sip::Status::FORBIDDEN));
    });
    ims.finish().await;
}
