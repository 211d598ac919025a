//! The directory as the operator publishes it: a ConfigMap, followed through the Kubernetes API.
//!
//! A mounted ConfigMap would lag by up to a minute. One watch is all that is needed, so there is no Kubernetes client.

use std::collections::HashMap;
use std::error::Error;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, Empty};
use hyper::body::Bytes;
use hyper::header::{AUTHORIZATION, HOST};
use hyper_util::rt::TokioIo;
use serde::Deserialize;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::{Directory, Live};
use crate::metrics::{self, Counter};
use crate::{Context, tls};

/// The ConfigMap's entry that holds the directory.
pub const KEY: &str = "directory.yaml";

const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
/// The server ends a watch after this long, so a connection that has silently died is noticed soon after.
const WATCH_TIMEOUT: Duration = Duration::from_secs(60);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(500);
/// A ConfigMap holds 1 MiB, which JSON may double.
const MAX_EVENT: usize = 3 << 20;

type Failure = Box<dyn Error + Send + Sync>;

/// Follows the ConfigMap of this pod's namespace for ever. The directory is empty until it has been read once.
pub fn follow(context: &Context, name: &str) -> Result<Live, String> {
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte)) {
        return Err(format!("{name:?} is not the name of a ConfigMap"));
    }
    let outside = |what: &str| format!("a directory in a ConfigMap needs a pod with a service account: no {what}");
    let variable = |name: &str| std::env::var(name).map_err(|_| outside(name));
    let (host, port) = (variable("KUBERNETES_SERVICE_HOST")?, variable("KUBERNETES_SERVICE_PORT")?);
    let port = port.parse().map_err(|_| outside("API server port"))?;
    let namespace = std::fs::read_to_string(Path::new(SERVICE_ACCOUNT).join("namespace"));
    let namespace = namespace.map_err(|_| outside("namespace"))?;
    // Without a resourceVersion, a watch begins with the object as it is now.
    let path = format!(
        "/api/v1/namespaces/{}/configmaps?watch=true&fieldSelector=metadata.name%3D{name}&timeoutSeconds={}",
        namespace.trim(),
        WATCH_TIMEOUT.as_secs()
    );
    let (publish, live) = watch::channel(Arc::default());
    let changes = context.metrics.series(metrics::DIRECTORY_CHANGES, []);
    tokio::spawn(Watch { host, port, path, events: Events { publish, changes, partial: Vec::new() } }.run());
    Ok(live)
}

struct Watch {
    host: String,
    port: u16,
    path: String,
    events: Events,
}

impl Watch {
    async fn run(mut self) {
        let mut reported = None;
        loop {
            let watched = timeout(WATCH_TIMEOUT + CONNECT_TIMEOUT, self.once()).await;
            let failure = watched.unwrap_or_else(|late| Err(late.into())).err().map(|error| error.to_string());
            if let Some(error) = failure.as_ref().filter(|_| failure != reported) {
                tracing::warn!(error, "cannot watch the directory; its last version stays in use");
            }
            reported = failure;
            sleep(PAUSE).await;
        }
    }

    async fn once(&mut self) -> Result<(), Failure> {
        let account = Path::new(SERVICE_ACCOUNT);
        // The kubelet replaces the token before it expires.
        let token = std::fs::read_to_string(account.join("token"))?;
        let connecting = async {
            let stream = TcpStream::connect((self.host.as_str(), self.port)).await?;
            tls::connect_to(&self.host, &account.join("ca.crt"), stream).await
        };
        let stream = timeout(CONNECT_TIMEOUT, connecting).await??;
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        let _driver = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(connection));

        let request = hyper::Request::get(&self.path).header(HOST, "kubernetes.default.svc");
        let request = request.header(AUTHORIZATION, format!("Bearer {}", token.trim()));
        let response = sender.send_request(request.body(Empty::<Bytes>::new())?).await?;
        if !response.status().is_success() {
            return Err(format!("the API server answered {}", response.status()).into());
        }
        self.events.partial.clear();
        let mut body = response.into_body();
        while let Some(frame) = body.frame().await {
            self.events.feed(&frame?.into_data().unwrap_or_default())?;
        }
        Ok(())
    }
}

/// The body of a watch: one event on each line.
struct Events {
    publish: watch::Sender<Arc<Directory>>,
    changes: Counter,
    partial: Vec<u8>,
}

#[derive(Deserialize)]
struct Event {
    r#type: String,
    object: Object,
}

#[derive(Deserialize)]
struct Object {
    #[serde(default)]
    data: HashMap<String, String>,
}

impl Events {
    fn feed(&mut self, chunk: &[u8]) -> Result<(), Failure> {
        for piece in chunk.split_inclusive(|byte| *byte == b'\n') {
            self.partial.extend_from_slice(piece);
            if self.partial.len() > MAX_EVENT {
                return Err("an event is too large".into());
            }
            if piece.ends_with(b"\n") {
                self.apply(serde_json::from_slice(&self.partial)?);
                self.partial.clear();
            }
        }
        Ok(())
    }

    /// A ConfigMap that is deleted or invalid is ignored, because the operator will restore it.
    fn apply(&self, Event { r#type, object }: Event) {
        if !matches!(r#type.as_str(), "ADDED" | "MODIFIED") {
            return;
        }
        match object.data.get(KEY).ok_or_else(|| format!("it has no {KEY}")).and_then(|text| text.parse()) {
            Ok(next) if **self.publish.borrow() != next => {
                let next: Arc<Directory> = Arc::new(next);
                let scscf: usize = next.scscf.iter().map(|pool| pool.replicas.len()).sum();
                tracing::info!(icscf = next.icscf.len(), scscf, hss = next.hss.len(), "the directory changed");
                self.publish.send_replace(next);
                self.changes.inc();
            }
            Ok(_) => {}
            Err(error) => tracing::warn!(error, "the published directory is unusable; the last one stays in use"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_valid_directory_stays_however_the_events_are_chunked() {
        let event = |kind, text| serde_json::json!({"type": kind, "object": {"data": {KEY: text}}}).to_string() + "\n";
        let body = [
            event("ADDED", "hss: [10.0.0.1:1]"),
            event("MODIFIED", "hss: [10.0.0.2:2]"),
            event("MODIFIED", "hss: [10.0.0.2:2] # the same"),
            event("MODIFIED", "hss: nonsense"),
            event("DELETED", "hss: []"),
            "{\"type\":\"ERROR\",\"object\":{\"code\":410}}\n".into(),
        ]
        .concat();
        for size in [1, 7, body.len()] {
            let (publish, live) = watch::channel(Arc::default());
            let mut events = Events { publish, changes: Counter::default(), partial: Vec::new() };
            body.as_bytes().chunks(size).for_each(|chunk| events.feed(chunk).unwrap());
            assert_eq!((live.borrow().hss[0].to_string(), events.changes.get()), ("10.0.0.2:2".into(), 2));
        }
    }
}
