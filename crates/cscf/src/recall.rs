//! How a P-CSCF that has lost its table asks a user's S-CSCF what is registered.
//!
//! It is an OPTIONS to the user, so the I-CSCF finds the S-CSCF as for any request. A token shows that a CSCF asks.

use ims_sip::{HeaderName, Method, Request, Response, Status, Uri};
use prost::Message;

use crate::Cscf;

const RECALL: HeaderName = HeaderName::new("Recall-Bindings");
const PURPOSE: &str = "recall";
const CONTENT_TYPE: &str = "application/vnd.kube-ims.bindings+protobuf";
/// So that the answer fits a datagram.
const MAX_BODY: usize = 48 << 10;

#[derive(Message)]
struct Recalled {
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
    /// The P-CSCF's own entry.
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

/// `host` is the asker's.
pub fn question(cscf: &Cscf, host: &str, user: Uri<'_>) -> Request {
    let id = format!("{:016x}", cscf.context.entropy.u64());
    Request::new(Method::Options, user)
        .with_header(HeaderName::MAX_FORWARDS, 70)
        .with_header(HeaderName::FROM, format_args!("<sip:{host}>;tag={id}"))
        .with_header(HeaderName::TO, format_args!("<{user}>"))
        .with_header(HeaderName::CALL_ID, &id)
        .with_header(HeaderName::CSEQ, "1 OPTIONS")
        .with_header(RECALL, cscf.seal(PURPOSE, id.as_bytes()))
}

/// If the request is such a question: whether a CSCF has asked it.
pub fn is_genuine(cscf: &Cscf, request: &Request) -> Option<bool> {
    let token = request.headers().get(RECALL)?;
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
    response.set_body(CONTENT_TYPE, Recalled { bindings, is_partial: size > MAX_BODY }.encode_to_vec().into());
    response
}

pub fn read(answer: &Response) -> Vec<Binding> {
    decode(answer).unwrap_or_default().bindings
}

/// Whether this is an answer of ours that lists every binding, so that any other has ended.
pub fn is_complete(answer: &Response) -> bool {
    decode(answer).is_some_and(|it| !it.is_partial)
}

fn decode(answer: &Response) -> Option<Recalled> {
    let is_ours = answer.headers().get(HeaderName::CONTENT_TYPE) == Some(CONTENT_TYPE);
    is_ours.then(|| Recalled::decode(&answer.body()[..]).ok()).flatten()
}
