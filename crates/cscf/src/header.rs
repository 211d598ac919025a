//! The header fields that IMS adds to SIP.

use ims_sip::HeaderName;

pub const CELLULAR_NETWORK_INFO: HeaderName = HeaderName::new("Cellular-Network-Info");
pub const EVENT: HeaderName = HeaderName::new("Event");
pub const FLOW_TIMER: HeaderName = HeaderName::new("Flow-Timer");
/// Our extension. Why the core refused a REGISTER, for the P-CSCF alone.
pub const OUTCOME: HeaderName = HeaderName::new("Outcome");
pub const P_ACCESS_NETWORK_INFO: HeaderName = HeaderName::new("P-Access-Network-Info");
pub const P_ASSERTED_IDENTITY: HeaderName = HeaderName::new("P-Asserted-Identity");
pub const P_ASSERTED_SERVICE: HeaderName = HeaderName::new("P-Asserted-Service");
pub const P_ASSOCIATED_URI: HeaderName = HeaderName::new("P-Associated-URI");
pub const P_CALLED_PARTY_ID: HeaderName = HeaderName::new("P-Called-Party-ID");
pub const P_CHARGING_FUNCTION_ADDRESSES: HeaderName = HeaderName::new("P-Charging-Function-Addresses");
pub const P_CHARGING_VECTOR: HeaderName = HeaderName::new("P-Charging-Vector");
pub const P_PREFERRED_IDENTITY: HeaderName = HeaderName::new("P-Preferred-Identity");
pub const P_PREFERRED_SERVICE: HeaderName = HeaderName::new("P-Preferred-Service");
pub const P_PROFILE_KEY: HeaderName = HeaderName::new("P-Profile-Key");
pub const P_SERVED_USER: HeaderName = HeaderName::new("P-Served-User");
pub const P_USER_DATABASE: HeaderName = HeaderName::new("P-User-Database");
pub const P_VISITED_NETWORK_ID: HeaderName = HeaderName::new("P-Visited-Network-ID");
pub const PATH: HeaderName = HeaderName::new("Path");
pub const PRIVACY: HeaderName = HeaderName::new("Privacy");
pub const REASON: HeaderName = HeaderName::new("Reason");
/// Our extension. When the P-CSCF received a REGISTER, in milliseconds since 1970, so that a delayed one is not acted
/// on.
pub const RECEIVED_AT: HeaderName = HeaderName::new("Received-At");
/// Our extension. In a 200 to a REGISTER, it tells the P-CSCF that the [`IMPLIED_SUBSCRIPTION`] in its Path is granted.
pub const REG_EVENT: HeaderName = HeaderName::new("Reg-Event");
pub const SECURITY_CLIENT: HeaderName = HeaderName::new("Security-Client");
pub const SECURITY_SERVER: HeaderName = HeaderName::new("Security-Server");
pub const SECURITY_VERIFY: HeaderName = HeaderName::new("Security-Verify");
pub const SERVICE_ROUTE: HeaderName = HeaderName::new("Service-Route");
pub const SUBSCRIPTION_STATE: HeaderName = HeaderName::new("Subscription-State");

/// W3C trace context, which passes between our own CSCFs and never to or from a phone.
pub const TRACEPARENT: HeaderName = HeaderName::new(ims_runtime::trace::TRACEPARENT);
pub const TRACESTATE: HeaderName = HeaderName::new("tracestate");

/// Our extension. With this URI parameter in its Path, a P-CSCF subscribes to the reg event of that binding without a
/// SUBSCRIBE. Two Paths have the same value if the 200 to the later REGISTER updates the record that the P-CSCF keeps
/// for the earlier one.
pub const IMPLIED_SUBSCRIPTION: &str = "reg";
