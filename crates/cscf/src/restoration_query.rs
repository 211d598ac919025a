//! The restoration query: a P-CSCF that has lost its records asks a user's S-CSCF for the user's bindings.
//!
//! It is an OPTIONS to the user, so the I-CSCF finds the S-CSCF as for any request. A token proves that a CSCF sent it.

use ims_sip::{HeaderName, Request, Response, Status, Uri};
use prost::Message;

use crate::Cscf;
use crate::routing::options;

/// Earlier releases called the query "recall", and replicas of both must understand each other.
const QUERY: HeaderName = HeaderName::new("Recall-Bindings");
const PURPOSE: &str = "recall";
const CONTENT_TYPE: &str = "application/vnd.kube-ims.bindings+protobuf";
/// So that the answer fits a datagram.
const MAX_BODY: usize = 48 << 10;

#[derive(Message)]
struct Bindings {
    #[prost(message, repeated, tag = "1")]
    bindings: Vec<Binding>,
    /// Some bindings did not fit.
    #[prost(bool, tag = "2")]
    is_partial: bool,
}

/// What a REGISTER and its 200 told the P-CSCF.
#[derive(Message)]
pub struct Binding {
    #[prost(string, tag = "1")]
    pub impi: String,
    #[prost(string, tag = "2")]
    pub registered_as: String,
    #[prost(string, repeated, tag = "3")]
    pub public_identities: Vec<String>,
    #[prost(string, tag = "4")]
    pub service_route: String,
    /// A URI.
    #[prost(string, tag = "5")]
    pub contact: String,
    /// The P-CSCF's own value in the Path header.
    #[prost(string, tag = "6")]
    pub path: String,
    #[prost(string, tag = "7")]
    pub call_id: String,
    #[prost(uint32, tag = "8")]
    pub cseq: u32,
    /// Milliseconds since 1970.
    #[prost(uint64, tag = "9")]
    pub expires_at: u64,
}

/// The query. `host` is that of the P-CSCF which sends it.
pub fn question(cscf: &Cscf, host: &str, user: Uri<'_>) -> Request {
    let id = format!("{:016x}", cscf.context.entropy.u64());
    options(user, host, "", &id).with_header(QUERY, cscf.seal(PURPOSE, id.as_bytes()))
}

/// Whether the token of a restoration query is valid. `None` for any other request.
pub fn is_genuine(cscf: &Cscf, request: &Request) -> Option<bool> {
    let token = request.headers().get(QUERY)?;
    Some(cscf.open(PURPOSE, token).is_some_and(|id| id == request.call_id().as_bytes()))
}

pub fn answer(question: &Request, bindings: impl Iterator<Item = Binding>) -> Response {
    let mut size = 0;
    let fits = |binding: &Binding| {
        size += binding.encoded_len();
        size <= MAX_BODY
    };
    let bindings = bindings.take_while(fits).collect();
    let mut response = question.response(Status::OK);
    response.set_body(CONTENT_TYPE, Bindings { bindings, is_partial: size > MAX_BODY }.encode_to_vec().into());
    response
}

pub fn read(answer: &Response) -> Vec<Binding> {
    decode(answer).unwrap_or_default().bindings
}

/// Whether this is an answer of ours that lists every binding, so that any other has ended.
pub fn is_complete(answer: &Response) -> bool {
    decode(answer).is_some_and(|it| !it.is_partial)
}

fn decode(answer: &Response) -> Option<Bindings> {
    let is_ours = answer.headers().get(HeaderName::CONTENT_TYPE) == Some(CONTENT_TYPE);
    is_ours.then(|| Bindings::decode(&answer.body()[..]).ok()).flatten()
}
