//! An HSS on a store of its own, and short ways to ask it things.

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::{Request, StatusCode, header};
use ims_admin::AdminApi;
use ims_admin::wire::{Imported, Registration, RegistrationState, Subscriber};
use ims_auth::{AkaNonce, Autn, Keys, Rand, Sqn, Usim};
use ims_cx::multimedia_auth_answer::Vector;
use ims_cx::*;
use ims_hss::{Hss, Settings};
use ims_identity::Domain;
use ims_identity::numbering::NumberingPlan;
use ims_provisioning::import::ImportError;
use ims_runtime::Context;
use ims_store::{Options, Store};
use serde_json::Value;
use tower::ServiceExt;

pub const DOMAIN: &str = "ims.test";
pub const SCSCF: &str = "sip:scscf.ims.test";
pub const OTHER_SCSCF: &str = "sip:other.ims.test";
pub const K: &str = "0f1e2d3c4b5a69788796a5b4c3d2e1f0";
pub const OPC: &str = "a0b1c2d3e4f5061728394a5b6c7d8e9f";
pub const PASSWORD: &str = "wonderland";

/// A private and a public identity.
#[derive(Clone, Copy)]
pub struct User(pub &'static str, pub &'static str);

pub const SIM: User = User("001010000000001@ims.test", "sip:001010000000001@ims.test");
pub const ALICE: User = User("alice@ims.test", "sip:alice@ims.test");
/// One subscription: both phones may register the shared number, and only the desk phone the reception's address.
pub const MOBILE: User = User("mobile@ims.test", "tel:+15555550112");
pub const DESK: User = User("desk@ims.test", "tel:+15555550112");
pub const RECEPTION: User = User("desk@ims.test", "sip:reception@ims.test");

pub const OFFICE: &str = "
- private_identities: [{impi: mobile, password: one}, {impi: desk, password: two}]
  implicit_sets:
    - public_identities:
        - tel:+15555550112
        - {impu: 'sip:sales@ims.test', profile: office}
        - {impu: 'sip:hidden@ims.test', barred: true}
    - {private_identities: [desk], public_identities: ['sip:reception@ims.test']}
  capabilities: {mandatory: [1], optional: [2, 3]}
  visited_networks: [partner.test]
";

/// [`SIM`] and [`ALICE`].
pub fn two_rows() -> String {
    format!("imsi,msisdn,impi,k,opc,password\n001010000000001,15555550101,,{K},{OPC},\n,,alice,,,{PASSWORD}\n")
}

/// The same with GIBA too, so that every operation of the admin API applies to them.
pub fn two_rows_with_addresses() -> String {
    two_rows().lines().zip(["ip", "dynamic", "dynamic"]).map(|(row, ip)| format!("{row},{ip}\n")).collect()
}

/// The messages of the warnings in an answer.
pub fn messages(answer: &Value) -> Vec<String> {
    let warnings = answer["warnings"].as_array().into_iter().flatten();
    warnings.map(|warning| warning["message"].as_str().unwrap().to_owned()).collect()
}

pub fn keys() -> Keys {
    Keys { k: K.parse().unwrap(), opc: OPC.parse().unwrap() }
}

pub fn nonce(vector: &AkaVector) -> AkaNonce {
    AkaNonce { rand: Rand::from_slice(&vector.rand).unwrap(), autn: Autn::from_slice(&vector.autn).unwrap() }
}

/// The SQN inside a vector, as a new card reads it.
pub fn sqn_of(vector: &AkaVector) -> u64 {
    let mut card = Usim::new(keys(), Sqn::ZERO);
    card.authenticate(&nonce(vector)).unwrap();
    card.sqn().get()
}

pub fn uar(User(impi, impu): User) -> UserAuthorizationRequest {
    let (private_identity, public_identity) = (impi.into(), impu.into());
    UserAuthorizationRequest { private_identity, public_identity, visited_network: DOMAIN.into(), ..Default::default() }
}

pub fn mar(User(impi, impu): User) -> MultimediaAuthRequest {
    let (private_identity, public_identity) = (impi.into(), impu.into());
    MultimediaAuthRequest { private_identity, public_identity, server_name: SCSCF.into(), ..Default::default() }
}

pub fn sar(User(impi, impu): User, kind: ServerAssignmentType) -> ServerAssignmentRequest {
    let (private_identity, public_identity, server_name) = (impi.into(), impu.into(), SCSCF.into());
    ServerAssignmentRequest {
        private_identity,
        public_identity,
        server_name,
        r#type: kind.into(),
        ..Default::default()
    }
}

pub struct Rig {
    pub context: Context,
    pub store: Store,
    pub hss: Hss,
    pub admin: AdminApi,
}

pub struct Reply {
    pub status: StatusCode,
    pub text: String,
}

impl Reply {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("not JSON: {}", self.text))
    }
}

pub fn request(method: &str, path: &str) -> axum::http::request::Builder {
    Request::builder().method(method).uri(path).header(header::CONTENT_TYPE, "application/json")
}

pub async fn send(router: Router, request: Request<Body>) -> Reply {
    let (head, body) = router.oneshot(request).await.unwrap().into_parts();
    Reply { status: head.status, text: String::from_utf8(to_bytes(body, usize::MAX).await.unwrap().into()).unwrap() }
}

impl Rig {
    /// Replicas of one store need different seeds, or they would draw the same revisions.
    pub fn on(seed: u64, settings: Settings, open: impl FnOnce(&Context, Options) -> Store) -> Self {
        let context = Context::simulated("hss", seed);
        let store = open(&context, Options::named("subscribers"));
        Self::new(context, store, DOMAIN, settings, NumberingPlan::default())
    }

    pub fn new(context: Context, store: Store, domain: &str, settings: Settings, numbering: NumberingPlan) -> Self {
        let domain = Domain::parse(domain).unwrap();
        let hss = Hss::new(&context, store.clone(), domain.clone(), settings);
        let admin = AdminApi::new(hss.clone(), domain, numbering, context.clock).with_state(Some(store.clone()));
        Self { context, store, hss, admin }
    }

    /// The same store, served for another home network.
    pub fn at_home(self, domain: &str, numbering: NumberingPlan) -> Self {
        Self::new(self.context, self.store, domain, Settings::default(), numbering)
    }

    pub fn empty() -> Self {
        Self::on(1, Settings::default(), Store::memory)
    }

    pub async fn with(file: &str) -> Self {
        let rig = Self::empty();
        rig.import(file).await;
        rig
    }

    /// With every user of this module.
    pub async fn provisioned() -> Self {
        let rig = Self::with(&two_rows()).await;
        rig.import(OFFICE).await;
        rig
    }

    pub async fn import(&self, file: impl AsRef<[u8]>) -> Imported {
        self.admin.import(file.as_ref().to_vec(), "users").await.unwrap_or_else(|error| panic!("{error}"))
    }

    /// The answer to an import with this query, which must succeed.
    pub async fn report(&self, query: &str, file: &str) -> Value {
        let reply = self.call("POST", &format!("/v1/import?{query}"), file).await;
        assert_eq!(reply.status, StatusCode::OK, "{}", reply.text);
        reply.json()
    }

    pub async fn backup(&self) -> String {
        self.get("/v1/export?format=yaml&with_secrets=true").await.text
    }

    /// The public identities of a subscriber's first set, each with its barring and profile in brackets.
    pub async fn identities(&self, id: &str) -> String {
        let subscriber: Subscriber =
            serde_json::from_str(&self.get(&format!("/v1/subscribers/{id}")).await.text).unwrap();
        let written = subscriber.implicit_sets[0].public_identities.iter().map(|public| {
            let notes = public.barred.then_some("barred").into_iter().chain(public.profile.as_deref());
            notes.fold(public.impu.clone(), |text, note| format!("{text}({note})"))
        });
        written.collect::<Vec<_>>().join(" ")
    }

    /// The problems of a file that must be refused.
    pub async fn problems(&self, file: impl AsRef<[u8]>) -> Vec<String> {
        match self.admin.import(file.as_ref().to_vec(), "users").await {
            Err(ImportError::Refused { problems, .. }) => problems.iter().map(ToString::to_string).collect(),
            other => panic!("not refused: {other:?}"),
        }
    }

    pub async fn call(&self, method: &str, path: &str, body: impl ToString) -> Reply {
        send(self.admin.router(None), request(method, path).body(body.to_string().into()).unwrap()).await
    }

    /// A call that must succeed, and has nothing to say.
    pub async fn order(&self, method: &str, path: &str, body: impl ToString) {
        let reply = self.call(method, path, body).await;
        assert_eq!(reply.status, StatusCode::NO_CONTENT, "{method} {path}: {}", reply.text);
    }

    pub async fn get(&self, path: &str) -> Reply {
        let reply = self.call("GET", path, "").await;
        assert_eq!(reply.status, StatusCode::OK, "{path}: {}", reply.text);
        reply
    }

    /// How many subscribers there are, and how many of them are registered.
    pub async fn counts(&self) -> (u64, u64) {
        let status = self.get("/v1/status").await.json();
        (status["subscribers"].as_u64().unwrap(), status["registered"].as_u64().unwrap())
    }

    pub async fn stored_sqn(&self) -> u64 {
        let subscriber = self.get(&format!("/v1/subscribers/{}", SIM.0)).await.json();
        u64::from_str_radix(subscriber["private_identities"][0]["sqn"].as_str().unwrap(), 16).unwrap()
    }

    pub async fn registration(&self, User(impi, impu): User) -> Registration {
        let all: Vec<Registration> =
            serde_json::from_value(self.get(&format!("/v1/registrations/{impi}")).await.json()).unwrap();
        all.into_iter().find(|each| each.impi == impi && each.impus.iter().any(|each| each == impu)).unwrap()
    }

    /// The registration state, the authentication pending flag, and whether an S-CSCF is assigned.
    pub async fn standing(&self, user: User) -> (RegistrationState, bool, bool) {
        let registration = self.registration(user).await;
        (registration.state, registration.authentication_pending, registration.scscf.is_some())
    }

    pub async fn uaa(&self, request: UserAuthorizationRequest) -> UserAuthorizationAnswer {
        self.hss.user_authorization(request).await.unwrap()
    }

    pub async fn maa(&self, request: MultimediaAuthRequest) -> MultimediaAuthAnswer {
        self.hss.multimedia_auth(request).await.unwrap()
    }

    pub async fn saa(&self, request: ServerAssignmentRequest) -> ServerAssignmentAnswer {
        self.hss.server_assignment(request).await.unwrap()
    }

    /// A SAR that must succeed.
    pub async fn assign(&self, user: User, kind: ServerAssignmentType) -> ServerAssignmentAnswer {
        let answer = self.saa(sar(user, kind)).await;
        assert_eq!(answer.result(), ResultCode::Success);
        answer
    }

    pub async fn aka(&self, request: MultimediaAuthRequest) -> AkaVector {
        match self.maa(request).await {
            MultimediaAuthAnswer { vector: Some(Vector::Aka(vector)), .. } => vector,
            other => panic!("no AKA vector: {other:?}"),
        }
    }

    pub async fn digest(&self, user: User) -> DigestVector {
        match self.maa(mar(user)).await {
            MultimediaAuthAnswer { vector: Some(Vector::Digest(vector)), .. } => vector,
            other => panic!("no Digest vector: {other:?}"),
        }
    }

    pub async fn has_password(&self, user: User, password: &str) -> bool {
        let expected = ims_auth::Ha1::new(ims_auth::Algorithm::Md5, user.0, DOMAIN, password.as_bytes());
        self.digest(user).await.hashes.iter().any(|hash| hash.ha1 == expected.as_bytes())
    }
}
