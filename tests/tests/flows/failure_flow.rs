//! The failed authentication of TS 24.228 §6.9.3, hop by hop, with the identities and addresses of its tables.

use ims_auth::{Keys, Sqn};
use ims_runtime::directory::Pool;
use ims_sip::{HeaderName, Message, Port, Request, Response};
use ims_ue::{Credentials, Identity, Phone};

use super::rig::*;

const UE: &str = "[5555::aaa:bbb:ccc:ddd]:1357";
const SCSCF: &str = "[5555::3]:5060";
const SITE: Site = Site {
    pcscf: "[5555::1]:7531",
    pcscf_core: "[5555::1]:5060",
    pcscf_name: Some("pcscf1.visited1.net"),
    icscf: "[5555::2]:5060",
    icscf_name: Some("icscf1_p.home1.net"),
};
const CALL_ID: &str = "apb03a0s09dkjdfglkj49111";
const FROM: &str = "<sip:user1_public1@home1.net>;tag=4fa3";
const UE_VIA: &str = "SIP/2.0/UDP [5555::aaa:bbb:ccc:ddd]:1357;comp=sigcomp;branch=z9hG4bKnashds7";
const USER: &str = "
  - {impi: user1_private, impu: 'sip:user1_public1@home1.net', k: 465b5ce8b199b49faa5f0a2ee238a6bc, opc: cd63cb71954a9f4e48a5994e37a02baf}";

async fn exchange(port: &mut Port, request: Request, via: &str) -> Response {
    let request = with(with(with(request, "Via", via), "From", FROM), "Call-ID", CALL_ID);
    port.send_to(request.to_bytes(), SITE.pcscf.parse().unwrap());
    Message::parse(port.recv().await.bytes).unwrap().into_response().unwrap()
}

/// The Via values, with our own hops' random branches as `*`, and without what RFC 3261 §18.2.1 and RFC 3581 add.
fn vias(response: &Response) -> Vec<String> {
    let shown = |via: ims_sip::Via<'_>| match via.as_str() {
        UE_VIA => UE_VIA.to_owned(),
        _ => via.without(&["received", "rport"]).to_string().replace(&via.branch().unwrap()[7..], "*"),
    };
    response.vias().map(shown).collect()
}

#[tokio::test(start_paused = true)]
async fn a_wrong_response_is_refused_at_each_hop_as_the_tables_show() {
    let pools = vec![Pool { replicas: vec![SCSCF.parse().unwrap()], ..pool(1, 0, &[]) }];
    let ims = Ims::planned(Plan {
        flags: &["--visited-network-id=visited1.net"],
        pools,
        subscribers: USER,
        site: SITE,
        ..Plan::default()
    })
    .await;
    let mut port = ims.network.bind(UE.parse().unwrap()).unwrap();
    let identity = Identity {
        domain: DOMAIN.parse().unwrap(),
        impi: "user1_private@home1.net".parse().unwrap(),
        impu: "sip:user1_public1@home1.net".parse().unwrap(),
    };
    let keys = Keys {
        k: "465b5ce8b199b49faa5f0a2ee238a6bc".parse().unwrap(),
        opc: "cd63cb71954a9f4e48a5994e37a02baf".parse().unwrap(),
    };
    let mut phone = Phone::new(identity, Credentials::aka(keys, Sqn::new(0).unwrap()), port.local_addr(), 1);

    // Steps 1 to 17. The tables answer CSeq 3.
    let own_call_id = phone.register(600_000).call_id().to_owned();
    let mut challenge =
        exchange(&mut port, phone.register(600_000), &UE_VIA.replace("ds7", "ds6")).await.status_is(401);
    assert_eq!(ims.at_hss("user1_private").await.scscf.unwrap(), "sip:scscf1.home1.net");
    challenge.headers_mut().set(HeaderName::CALL_ID, own_call_id);
    let wrong = with_credential(phone.answer(&challenge).unwrap(), "response", Some(&"0".repeat(32)));
    let at_phone = exchange(&mut port, wrong, UE_VIA).await;

    // Step 19.
    assert_eq!(ims.cx.take(), ["UAR", "MAR", "UAR", "SAR AuthenticationFailure"]);
    assert_eq!(ims.at_hss("user1_private").await.scscf, None);

    // Steps 20, 21 and 22.
    let all =
        ["SIP/2.0/UDP icscf1_p.home1.net;branch=z9hG4bK*", "SIP/2.0/UDP pcscf1.visited1.net;branch=z9hG4bK*", UE_VIA];
    let [from_scscf, from_icscf] = [SCSCF, SITE.icscf].map(|hop| ims.responses_from(hop).pop().unwrap());
    let to = from_scscf.to().to_string();
    assert!(to.starts_with("<sip:user1_public1@home1.net>;tag="), "{to}");
    for (hop, response) in [from_scscf, from_icscf, at_phone].into_iter().enumerate() {
        assert_eq!((response.status().code(), response.reason()), (403, "Forbidden"));
        assert_eq!(vias(&response), all[hop..]);
        let mut others: Vec<_> = response.headers().iter().filter(|(name, _)| *name != "Via").collect();
        others.sort();
        let warning = "399 home1.net \"Authentication failed\"";
        let mut expected = vec![
            ("CSeq", "3 REGISTER"),
            ("Call-ID", CALL_ID),
            ("Content-Length", "0"),
            ("From", FROM),
            ("To", &to),
            ("Warning", warning),
        ];
        // Beyond the tables, and never as far as the phone.
        if hop < 2 {
            expected.insert(4, ("Outcome", "S-CSCF;cause=wrong_res;detail=\"the response is wrong\""));
        }
        assert_eq!(others, expected);
    }
    ims.assert_forgotten("user1_private").await;
    ims.finish().await;
}
