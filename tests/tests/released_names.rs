//! The crates' public names in the release 7175d36. If one is removed without a deprecated alias, this does not compile.

#![expect(deprecated, unused_imports, reason = "the names are only imported, and some are aliases by now")]

mod auth {
    use ims_auth::{
        Accepted, AkaNonce, Algorithm, Amf, Autn, Auts, Ck, Digest, Ha1, HexDigest, Ik, Ind, InvalidAuts, K, Keys, Op,
        Opc, Qop, Rand, Rejection, Res, Sqn, SqnExhausted, UnknownAlgorithm, Usim, ValueError, Vector,
    };
}

mod cscf {
    use ims_cscf::{
        Answer, BadRegister, Claim, Cscf, DEVICE, DIALOG, Editor, Gate, Handler, Hop, Hops, Listener, Number,
        ORIGINATING, Outcome, POOL, Patience, Place, Protection, REGINFO_EXTENSIONS, Registrant, Relay, Replicas,
        Settings, Side, Step, TOKENIZED_BY, TokenKey, Trunk, Unanswered, async_trait, header, is_emergency,
        is_emergency_contact, is_hidden, is_originating, is_probe, other_method, pool_at, pool_of, recall,
        restore_vias, secret, starts_dialog,
    };
}

mod cx {
    use ims_cx::{Client, Cx, CxError, MAX_PUSHES, MAX_SERVER_NAME, PushReceiver, async_trait, serve};
}

mod esp {
    use ims_esp::{BindError, Config, Discard, Esp, InstallError, Ledger, MEMORY_PORT, OnDrop, Progress, Set};
}

mod history {
    use ims_history::{
        Cause, Entry, GATHERING, Pulse, Recorder, Role, Sighting, Standing, Step, activity, explain, explain_outage,
        outcome_counter, read, read_activity, wire,
    };
}

mod hss {
    use ims_hss::{
        AccessError, AdminToken, Hss, ImportError, Settings, Unavailable, check_admin_address, parse_hex, wire,
    };
}

mod icscf {
    use ims_icscf::{Settings, start};
}

mod identity {
    use ims_identity::{Domain, IdentityError, Impi, Impu, MAX_LENGTH, Wildcard};
}

mod ifc {
    use ims_ifc::{Invalid, Situation, Written, check, from_xml, matches};
}

mod ipsec {
    use ims_ipsec::{
        AlgorithmError, Associations, Encryption, Endpoint, Fingerprint, Integrity, ListError, Mechanism, Mode,
        NoAgreement, Offer, OpenError, Opened, Policy, Port, Preference, ReplayWindow, SecurityList, SharedSpi, Spi,
        Suite, TooLarge, Unusable, spi_of,
    };
}

mod pcscf {
    use ims_pcscf::{Access, AccessLine, BadIpsecSettings, IpsecSettings, NatPolicy, SecAgree, Settings, start};
}

mod runtime {
    use ims_runtime::{
        Clock, Condition, Context, Entropy, Health, Metrics, Shutdown, Tracer, UnixTime, directory, http, logging,
        metrics, settings, termination, tls, trace,
    };
}

mod scscf {
    use ims_scscf::{InvalidSettings, Name, PendingChallenge, Settings, WrongDigest, start};
}

mod sip {
    use ims_sip::{
        AcceptedInvite, AuthParams, CSeq, Carrier, Channel, ClientTransaction, Config, Connecting, ConnectionId,
        Contact, DEFAULT_PORT, DEFAULT_TLS_PORT, Datagram, Direction, Dns, DropReason, Edit, Endpoint, Event, Flow,
        Frame, Framer, Gathering, HeaderName, Headers, HostPort, Incoming, Intake, Limits, Message, Method, NameAddr,
        Naptr, Network, Observer, Param, Params, ParseError, Pass, Port, Request, ResolveError, Resolver, Response,
        Scheme, Screen, ServerTransaction, Srv, Status, Stream, SyntaxError, Tap, Target, Timers, TransactionError,
        Transport, Unframed, Uri, Via, proxy, quote, unquote,
    };
}

mod store {
    use ims_store::{
        Change, Cover, Due, Fault, InvalidRedisUrl, InvalidSealingKey, Loaded, OpenError, Options, Page, Record,
        RedisUrl, Revision, SealingKey, Store, StoreError, Surveyed, Swap, Table, Update,
    };
}

mod ue {
    use ims_ue::{
        Access, Agreement, Call, ContactState, Credentials, Ending, Event, Failure, Handset, Identity, InvalidImsi,
        Ipsec, MAX_ROUNDS, Notification, OpenError, Outgoing, Password, Phone, PhoneError, REG_AWAIT_AUTH,
        Registration, Way, complete, conformance, load, register, sender,
    };
}
