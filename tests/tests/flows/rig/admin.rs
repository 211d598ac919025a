//! What an operator does to a running core.

use axum::body::Body;
use tower::ServiceExt;

use super::Ims;

impl Ims {
    /// Calls the admin API, as in `PUT subscribers/alice/password`, and waits for the S-CSCF to hear of it.
    pub async fn admin(&self, call: &str, json: &str) {
        self.ask_admin(call, json).await;
    }

    pub async fn ask_admin(&self, call: &str, json: &str) -> String {
        let (method, path) = call.split_once(' ').unwrap();
        let request = axum::http::Request::builder().method(method).uri(format!("/v1/{path}"));
        let request = request.header("host", "localhost").header("content-type", "application/json");
        let answer =
            self.admin_api.router(None).oneshot(request.body(Body::from(json.to_owned())).unwrap()).await.unwrap();
        let status = answer.status();
        let body = String::from_utf8(axum::body::to_bytes(answer.into_body(), 1 << 20).await.unwrap().into()).unwrap();
        assert!(status.is_success(), "{body}");
        self.advance(2).await;
        body
    }

    pub async fn import(&self, subscribers: &str) {
        self.admin_api.import(format!("subscribers:{subscribers}"), "more.yaml").await.unwrap();
        self.advance(2).await;
    }
}
