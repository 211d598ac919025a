//! An API server in memory, for one namespace. Every patch is a merge patch, and no pod ever starts.

use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::sync::Arc;

use axum::body::{Body, Bytes};
use axum::extract::{Query, State};
use axum::http::{Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::sync::watch;

pub const NAMESPACE: &str = "voice";

type Parameters = HashMap<String, String>;

#[derive(Default)]
struct Store {
    /// By `PLURAL/NAME`.
    objects: BTreeMap<String, Value>,
    /// Each watch event with its object's path. A resource version is a length of this list.
    events: Vec<(String, Value)>,
    /// The path of each request that could write.
    writes: Vec<String>,
    /// Requests whose path starts with this fail.
    broken: Option<String>,
}

#[derive(Clone, Default)]
pub struct ApiServer(Arc<watch::Sender<Store>>);

impl ApiServer {
    pub fn client(&self) -> kube::Client {
        kube::Client::new(Router::new().fallback(serve).with_state(self.clone()), NAMESPACE)
    }

    /// Null if there is no such object.
    pub fn get(&self, path: &str) -> Value {
        self.0.borrow().objects.get(path).cloned().unwrap_or_default()
    }

    /// Creates the object if it is missing.
    pub fn patch(&self, path: &str, patch: Value) -> Value {
        self.put(path, merged(self.get(path), patch))
    }

    pub fn delete(&self, path: &str) {
        self.0.send_modify(|store| {
            let event = store.objects.remove(path).map(|object| json!({"type": "DELETED", "object": object}));
            store.events.extend(event.map(|event| (path.into(), event)));
        });
    }

    pub fn writes(&self) -> Vec<String> {
        self.0.borrow().writes.clone()
    }

    pub fn fail(&self, prefix: Option<&str>) {
        self.0.send_modify(|store| store.broken = prefix.map(String::from));
    }

    fn put(&self, path: &str, mut object: Value) -> Value {
        self.0.send_modify(|store| {
            let version = (store.events.len() + 1).to_string();
            let uid = store.objects.get(path).map_or(json!(version), |old| old["metadata"]["uid"].clone());
            let name = path.rsplit('/').next();
            let metadata = json!({"name": name, "namespace": NAMESPACE, "uid": uid, "resourceVersion": version});
            object = merged(object.take(), json!({"metadata": metadata}));
            if path.starts_with("deployments/") {
                let overdue = json!({"type": "Progressing", "status": "False", "reason": "ProgressDeadlineExceeded"});
                object["status"] = json!({"conditions": [overdue]});
            }
            store.objects.insert(path.into(), object.clone());
            store.events.push((path.into(), json!({"type": "MODIFIED", "object": object})));
        });
        object
    }

    fn list(&self, plural: String, query: Parameters) -> Response {
        let since = query.get("resourceVersion").and_then(|version| version.parse::<usize>().ok());
        let since = since.filter(|_| query.contains_key("watch"));
        let is_selected = move |path: &str, object: &Value| {
            let terms =
                |key| query.get(key).into_iter().flat_map(|it| it.split(',')).filter_map(|it| it.split_once('='));
            path.starts_with(&format!("{plural}/"))
                && terms("labelSelector").all(|(key, value)| object["metadata"]["labels"][key] == value)
                && terms("fieldSelector").all(|(_, name)| object["metadata"]["name"] == name)
        };
        let Some(since) = since else {
            let store = self.0.borrow();
            let items: Vec<_> =
                store.objects.iter().filter(|(path, it)| is_selected(path, it)).map(|it| it.1).collect();
            let metadata = json!({"resourceVersion": store.events.len().to_string()});
            return Json(json!({"metadata": metadata, "items": items})).into_response();
        };
        let events = stream::unfold((self.0.subscribe(), since), |(mut store, at)| async move {
            let event = store.wait_for(|store| store.events.len() > at).await.ok()?.events[at].clone();
            Some((event, (store, at + 1)))
        });
        let events = events.filter(move |(path, event)| std::future::ready(is_selected(path, &event["object"])));
        Body::from_stream(events.map(|(_, event)| Ok::<_, Infallible>(format!("{event}\n")))).into_response()
    }
}

async fn serve(
    State(server): State<ApiServer>,
    method: Method,
    uri: Uri,
    Query(query): Query<Parameters>,
    body: Bytes,
) -> Response {
    let path = uri.path().rsplit(&format!("/namespaces/{NAMESPACE}/")).next().unwrap_or_default();
    let body: Value = serde_json::from_slice(&body).unwrap_or_default();
    let path = match body["metadata"]["name"].as_str().filter(|_| method == Method::POST) {
        Some(name) => format!("{path}/{name}"),
        None => path.trim_end_matches("/status").to_owned(),
    };
    if server.0.borrow().broken.as_ref().is_some_and(|prefix| path.starts_with(prefix)) {
        return failure(StatusCode::INTERNAL_SERVER_ERROR, "InternalError");
    }
    if method != Method::GET && !query.contains_key("dryRun") {
        server.0.send_modify(|store| store.writes.push(path.clone()));
    }
    let (old, version) = (server.get(&path), |object: &Value| object["metadata"]["resourceVersion"].clone());
    let object = match method {
        Method::GET if !path.contains('/') => return server.list(path, query),
        Method::PATCH if query.contains_key("dryRun") => merged(old, body),
        Method::PATCH => server.patch(&path, body),
        Method::POST | Method::PUT if version(&old) == version(&body) => server.put(&path, body),
        Method::POST | Method::PUT => return failure(StatusCode::CONFLICT, "Conflict"),
        _ if old.is_null() => return failure(StatusCode::NOT_FOUND, "NotFound"),
        Method::DELETE => {
            server.delete(&path);
            old
        }
        _ => old,
    };
    Json(object).into_response()
}

fn failure(code: StatusCode, reason: &str) -> Response {
    (code, Json(json!({"status": "Failure", "code": code.as_u16(), "reason": reason, "message": reason})))
        .into_response()
}

/// RFC 7386.
fn merged(target: Value, patch: Value) -> Value {
    let Value::Object(patch) = patch else { return patch };
    let mut fields = target.as_object().cloned().unwrap_or_default();
    for (name, value) in patch {
        let value = merged(fields.remove(&name).unwrap_or_default(), value);
        fields.extend((!value.is_null()).then_some((name, value)));
    }
    fields.into()
}
