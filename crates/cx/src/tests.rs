//! The client and the server over real gRPC, with an HSS whose answers a test holds back.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use futures_util::stream::BoxStream;
use ims_runtime::directory::Directory;
use ims_runtime::{Context, Shutdown};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::time::timeout;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::limits::{CAUSE, MAX_MESSAGE_SIZE};
use crate::*;

const TEST_TIMEOUT: Duration = Duration::from_secs(20);

/// A UAR is answered with its private identity as the server's name. The one of `slow` waits for a permit.
struct Echo {
    permits: Semaphore,
    /// A LIR gets this result, and waits while there is none.
    location: watch::Sender<Option<ResultCode>>,
    events: mpsc::UnboundedSender<&'static str>,
}

struct Ended<'a>(&'a Echo);

impl Drop for Ended<'_> {
    fn drop(&mut self) {
        self.0.events.send("ended").ok();
    }
}

#[async_trait]
impl Cx for Echo {
    async fn user_authorization(&self, uar: UserAuthorizationRequest) -> Result<UserAuthorizationAnswer, CxError> {
        let server_name = match uar.private_identity.as_str() {
            "slow" => {
                let (_ended, _) = (Ended(self), self.events.send("began"));
                self.permits.acquire().await.unwrap().forget();
                uar.private_identity
            }
            "huge" => "x".repeat(MAX_MESSAGE_SIZE),
            _ => uar.private_identity,
        };
        Ok(UserAuthorizationAnswer { server_name, ..Default::default() })
    }

    async fn multimedia_auth(&self, _: MultimediaAuthRequest) -> Result<MultimediaAuthAnswer, CxError> {
        Err(CxError::new("the store is away"))
    }

    async fn server_assignment(&self, _: ServerAssignmentRequest) -> Result<ServerAssignmentAnswer, CxError> {
        Ok(ServerAssignmentAnswer { vacant_revision: 7, ..Default::default() })
    }

    async fn location_info(&self, _: LocationInfoRequest) -> Result<LocationInfoAnswer, CxError> {
        let result = *self.location.subscribe().wait_for(Option::is_some).await.unwrap();
        Ok(LocationInfoAnswer { result: result.unwrap().into(), ..Default::default() })
    }

    async fn serve_pushes(&self, _: &str, _: Arc<dyn PushReceiver>, _: &Shutdown) {}
}

struct Rig {
    context: Context,
    echo: Arc<Echo>,
    events: mpsc::UnboundedReceiver<&'static str>,
    address: String,
    client: Client,
}

impl Rig {
    async fn new() -> Self {
        let ((listener, address, client), (sender, events)) = (listen().await, mpsc::unbounded_channel());
        let location = watch::Sender::new(Some(ResultCode::Unspecified));
        let echo = Arc::new(Echo { permits: Semaphore::new(0), location, events: sender });
        let context = Context::new("hss");
        serve(&context, listener, echo.clone(), None);
        Self { context, echo, events, address, client }
    }

    async fn begin_slow(&mut self) -> tokio::task::JoinHandle<Result<String, CxError>> {
        let client = self.client.clone();
        let call = tokio::spawn(async move { ask(&client, "slow").await });
        assert_eq!(timeout(TEST_TIMEOUT, self.events.recv()).await, Ok(Some("began")));
        call
    }
}

async fn listen() -> (TcpListener, String, Client) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let directory = format!("hss: ['{address}']").parse::<Directory>().unwrap().fixed();
    (listener, address, Client::new(&Context::new("icscf"), directory, None))
}

fn uar(name: &str) -> UserAuthorizationRequest {
    UserAuthorizationRequest { private_identity: name.into(), ..Default::default() }
}

async fn ask(client: &Client, name: &str) -> Result<String, CxError> {
    Ok(client.user_authorization(uar(name)).await?.server_name)
}

#[tokio::test]
async fn each_call_gets_its_own_answer_whatever_becomes_of_the_others() {
    let mut rig = Rig::new().await;
    let (slow, names) = (rig.begin_slow().await, (0..50).map(|n| n.to_string()).collect::<Vec<_>>());
    let answers = join_all(names.iter().map(|name| ask(&rig.client, name))).await;
    assert_eq!(answers.into_iter().collect::<Result<Vec<_>, _>>(), Ok(names));

    assert!(ask(&rig.client, "huge").await.unwrap_err().0.contains("too large"));
    assert!(ask(&rig.client, &"x".repeat(MAX_MESSAGE_SIZE)).await.unwrap_err().0.contains("too large"));
    let undecided = rig.client.multimedia_auth(MultimediaAuthRequest::default()).await;
    assert_eq!(undecided.unwrap_err().0, format!("{}: the store is away", rig.address));
    rig.echo.permits.add_permits(1);
    assert_eq!(slow.await.unwrap().unwrap(), "slow");
}

#[tokio::test]
async fn a_call_that_its_caller_gives_up_is_dropped_at_the_hss() {
    let mut rig = Rig::new().await;
    rig.begin_slow().await.abort();
    assert_eq!(timeout(TEST_TIMEOUT, rig.events.recv()).await, Ok(Some("ended")));
}

#[tokio::test]
async fn a_drain_answers_the_calls_in_hand_and_ends_the_stream() {
    let mut rig = Rig::new().await;
    let (slow, shutdown) = (rig.begin_slow().await, &rig.context.shutdown);
    let releasing = async {
        shutdown.stopping().await;
        rig.echo.permits.add_permits(1);
    };
    assert!(tokio::join!(shutdown.drain(Duration::ZERO, TEST_TIMEOUT), releasing).0, "the stream held up the drain");
    assert_eq!(slow.await.unwrap().unwrap(), "slow");
    assert!(ask(&rig.client, "late").await.is_err());
}

async fn until(mut holds: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(TEST_TIMEOUT, waiting).await.unwrap();
}

#[tokio::test]
async fn only_the_calls_of_a_register_wait_for_an_hss_that_is_known_to_hang() {
    let rig = Rig::new().await;
    let locate = || rig.client.location_info(LocationInfoRequest::default());
    let assign = |kind: ServerAssignmentType| {
        rig.client.server_assignment(ServerAssignmentRequest { r#type: kind.into(), ..Default::default() })
    };
    rig.echo.location.send_replace(None);
    until(async || locate().await.unwrap_err().0.ends_with("no answer to its last probe")).await;
    assert!(matches!(locate().now_or_never(), Some(Err(_))));
    for kind in [ServerAssignmentType::NoAssignment, ServerAssignmentType::UnregisteredUser] {
        assert!(matches!(assign(kind).now_or_never(), Some(Err(_))));
    }
    assert!(assign(ServerAssignmentType::Registration).await.is_ok());

    until(async || matches!(locate().now_or_never(), Some(Err(_)))).await;
    rig.echo.location.send_replace(Some(ResultCode::UserUnknown));
    until(async || locate().await.is_ok()).await;
}

#[tokio::test]
async fn an_hss_that_is_unable_to_comply_does_not_count_as_reachable() {
    let (rig, context) = (Rig::new().await, Context::new("icscf"));
    let _client =
        Client::new(&context, format!("hss: ['{}']", rig.address).parse::<Directory>().unwrap().fixed(), None);
    until(async || context.health.unmet().is_empty()).await;
    rig.echo.location.send_replace(Some(ResultCode::UnableToComply));
    until(async || context.health.unmet() == ["HSS"]).await;
}

#[tokio::test]
async fn the_health_check_says_whether_the_hss_can_decide() {
    let rig = Rig::new().await;
    let channel = tonic::transport::Endpoint::from_shared(format!("http://{}", rig.address)).unwrap().connect_lazy();
    let check = async |service: &str| {
        HealthClient::new(channel.clone()).check(HealthCheckRequest { service: service.into() }).await
    };
    for service in ["", "kube_ims.cx.v1.Hss"] {
        assert_eq!(check(service).await.unwrap().get_ref().status(), ServingStatus::Serving);
    }
    assert_eq!(check("other").await.unwrap_err().code(), tonic::Code::NotFound);
    rig.echo.location.send_replace(Some(ResultCode::UnableToComply));
    let response = check("").await.unwrap();
    assert_eq!(response.get_ref().status(), ServingStatus::NotServing);
    assert_eq!(response.metadata().get_bin(CAUSE).unwrap().to_bytes().unwrap(), "UNABLE_TO_COMPLY");
}

#[tokio::test]
async fn a_server_without_the_health_check_is_checked_with_a_lir() {
    let (rig, (listener, address, _), context) = (Rig::new().await, listen().await, Context::new("icscf"));
    start_gateway(&rig, listener).await;
    let _client = Client::new(&context, format!("hss: ['{address}']").parse::<Directory>().unwrap().fixed(), None);
    until(async || context.health.unmet().is_empty()).await;
    rig.echo.location.send_replace(Some(ResultCode::UnableToComply));
    until(async || context.health.unmet() == ["HSS"]).await;
}

/// A server that has only the unary calls and no health check, as a Diameter gateway may. It passes them on that way.
struct Gateway(hss_client::HssClient<tonic::transport::Channel>);

type Reply<T> = Result<Response<T>, Status>;

#[async_trait]
impl hss_server::Hss for Gateway {
    type CallsStream = BoxStream<'static, Result<CallAnswer, Status>>;
    type PushesStream = BoxStream<'static, Result<Push, Status>>;

    async fn user_authorization(&self, uar: Request<UserAuthorizationRequest>) -> Reply<UserAuthorizationAnswer> {
        self.0.clone().user_authorization(uar.into_inner()).await
    }

    async fn multimedia_auth(&self, mar: Request<MultimediaAuthRequest>) -> Reply<MultimediaAuthAnswer> {
        self.0.clone().multimedia_auth(mar.into_inner()).await
    }

    async fn server_assignment(&self, sar: Request<ServerAssignmentRequest>) -> Reply<ServerAssignmentAnswer> {
        self.0.clone().server_assignment(sar.into_inner()).await
    }

    async fn location_info(&self, lir: Request<LocationInfoRequest>) -> Reply<LocationInfoAnswer> {
        self.0.clone().location_info(lir.into_inner()).await
    }

    async fn calls(&self, _: Request<Streaming<Call>>) -> Reply<Self::CallsStream> {
        Err(Status::unimplemented(""))
    }

    async fn pushes(&self, _: Request<Streaming<PushAnswer>>) -> Reply<Self::PushesStream> {
        Err(Status::unimplemented(""))
    }
}

async fn start_gateway(rig: &Rig, listener: TcpListener) {
    let gateway = Gateway(hss_client::HssClient::connect(format!("http://{}", rig.address)).await.unwrap());
    tokio::spawn(
        Server::builder().serve_with_incoming(hss_server::HssServer::new(gateway), TcpIncoming::from(listener)),
    );
}

#[tokio::test]
async fn both_ends_still_speak_to_a_peer_that_has_no_stream_of_calls() {
    let (rig, (listener, _, client)) = (Rig::new().await, listen().await);
    start_gateway(&rig, listener).await;

    let first = tokio::join!(ask(&client, "a"), ask(&client, "b"));
    assert_eq!(first, (Ok("a".into()), Ok("b".into())));
    assert_eq!(client.server_assignment(ServerAssignmentRequest::default()).await.unwrap().vacant_revision, 7);
    assert_eq!(client.location_info(LocationInfoRequest::default()).await, Ok(LocationInfoAnswer::default()));
    assert!(client.multimedia_auth(MultimediaAuthRequest::default()).await.unwrap_err().0.ends_with("is away"));
}
