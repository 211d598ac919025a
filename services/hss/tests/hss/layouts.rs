//! The files of card vendors and of other cores, and files as people save them.

use ims_auth::Opc;
use serde_json::json;

use crate::rig::*;

const IMSI: &str = "001010000000001";
const OP: &str = "5a5b5c5d5e5f60616263646566676869";
const OTHER_KEY: &str = "c1c2c3c4c5c6c7c8c9cacbcccdcecfc0";

fn derived_opc() -> String {
    Opc::derive(&keys().k, &OP.parse().unwrap()).to_hex()
}

/// Everything that is stored, keys included.
pub async fn stored(file: impl AsRef<[u8]>) -> String {
    let rig = Rig::empty();
    rig.import(file).await;
    rig.get("/v1/export?with_secrets=true").await.text
}

fn batch(transport_key: &str) -> String {
    format!(
        "*HEADER DESCRIPTION\n*****\nCustomer : Example\nQuantity : 1\nTransport Key : {transport_key}\n*****\n\
         var_In:\nIMSI: 001010000000099\n*****\nvar_Out: ICCID/IMSI/KI\n8988211000000000015F {IMSI} {K}\n"
    )
}

fn srsran(algorithm: &str, kind: &str, key: &str) -> String {
    format!(
        "#\n# Kept as: \"Name,Auth,IMSI,Key,OP_Type,OP/OPc,AMF,SQN,QCI,IP_alloc\"\n# IMSI: the card's, in digits\n\
         ue,{algorithm},{IMSI},{K},{kind},{key},9001,0000000010e0,7,192.0.2.9\n\
         #old,mil,001010000000002,{K},opc,{OPC},8000,0,7,dynamic\n"
    )
}

#[tokio::test]
async fn a_list_of_cards_is_read_by_the_names_of_its_columns() {
    let expected = stored(format!("imsi,k,opc\n{IMSI},{K},{OPC}\n")).await;
    assert!(expected.contains(&format!("{IMSI},,,,8000,000000000000,,,,{K},{OPC},\n")), "{expected}");
    for file in [
        format!("IMSI   ICCID  PIN1 KIC1  OPC  Ki\n{IMSI}  8988211000000000015 1234  {OTHER_KEY} {OPC}  {K}\n"),
        format!("IMSI and Ki for May\n\nIMSI Ki OPc\n---- --- ---\n{IMSI} {K} {OPC}\n"),
        format!("\"id\",\"opc\",\"ki\",\"imsi\",\"adm1\"\n\"#1\",\"{OPC}\",\"{K}\",\"{IMSI}\",\"1\"\n"),
        format!("Name,IMSI,Auth Key,Auth OPC,Service,Active APNs\n,IMSI{IMSI},{K},{OPC},ACTIVE,\n"),
        format!("Order: 17\nExported;today;;\n#;SUPI;K (hex);OPc\n1;imsi-{IMSI};{K};{OPC}\n"),
        format!("| IMSI | Ki | OPc |\n|---|---|---|\n| {IMSI} | {K} | {OPC} |\n"),
        format!("imsi,k,opc,colour\n# May\n'{IMSI},0x{K},{} {},red\nimsi,k,opc,colour\n", &OPC[..16], &OPC[16..]),
        json!({"imsi": IMSI, "msisdn": [], "security": {"k": K, "op": null, "opc": OPC}}).to_string(),
    ] {
        assert_eq!(stored(&file).await, expected, "{file}");
    }
}

#[tokio::test]
async fn srsran_says_whether_a_key_is_op_or_opc_and_its_addresses_open_no_giba() {
    let expected = stored(format!("name,imsi,k,opc,amf,sqn\nue,{IMSI},{K},{},9001,10e0\n", derived_opc())).await;
    assert_eq!(stored(srsran("mil", "op", OP)).await, expected);
    assert_eq!(stored(srsran("MIL", "OPc", &derived_opc())).await, expected);
}

#[tokio::test]
async fn open5gs_counts_in_decimal_and_may_give_two_numbers() {
    let numbers = "sip:+15555550101@ims.test tel:+15555550101 sip:+15555550102@ims.test tel:+15555550102";
    let expected = stored(format!("imsi,msisdn,impu,k,op,sqn\n{IMSI},15555550101,{numbers},{K},{OP},1020\n")).await;
    for sqn in [json!(4128), json!({"$numberLong": "4128"})] {
        let security = json!({"k": K, "op": OP, "opc": null, "amf": "8000", "sqn": sqn});
        let document = json!({"imsi": IMSI, "msisdn": ["15555550101", "15555550102"], "security": security});
        assert_eq!(stored(format!("// May\n{document}\n")).await, expected);
        assert_eq!(stored(format!("{document}\n")).await, expected);
        assert_eq!(stored(format!("{:#}", json!([document]))).await, expected);
    }
}

#[tokio::test]
async fn a_vendors_batch_takes_its_op_from_the_request() {
    let rig = Rig::empty();
    let import = |op| {
        let request = request("POST", "/v1/import").header("ims-op", op).body(batch("").into()).unwrap();
        send(rig.admin.router(None), request)
    };
    let refused = import(&OP[1..]).await;
    assert_eq!(refused.json(), json!({"error": "OP must be 32 hex digits, not 31"}));
    assert_eq!(import(OP).await.json()["created"], 1);
    assert_eq!(rig.import(format!("imsi,k,opc\n{IMSI},{K},{}\n", derived_opc())).await.unchanged, 1);
}

#[tokio::test]
async fn a_telephone_number_may_be_grouped() {
    let file = |number| format!("IMSI;Phone number;Ki;OPc\n{IMSI};{number};{K};{OPC}\n");
    for number in
        ["15555550101.0", "+1 555 555 0101", "+1 (555) 555-0101", "1\u{a0}555\u{a0}5550101", "=\"15555550101\""]
    {
        assert_eq!(stored(file(number)).await, stored(file("15555550101")).await, "{number}");
    }
}

#[tokio::test]
async fn a_code_page_need_be_named_only_for_what_is_stored() {
    let rig = Rig::empty();
    assert_eq!(rig.import(b"Abonn\xe9s\nimpi;password;name\nalice;x;Zo\xeb\n").await.created, 1);
    for (encoding, password) in [("windows-1252", "caf\u{e9}"), ("windows-1251", "caf\u{439}")] {
        let file = b"impi;password\nalice;caf\xe9\n".as_slice();
        let request = request("POST", &format!("/v1/import?encoding={encoding}")).body(file.into()).unwrap();
        assert_eq!(send(rig.admin.router(None), request).await.status, 200);
        assert!(rig.has_password(ALICE, password).await);
    }
    assert_eq!(rig.call("POST", "/v1/import?encoding=klingon", "").await.status, 400);
}

#[tokio::test]
async fn what_is_ambiguous_or_unusable_is_refused_without_its_keys() {
    let document = json!({"imsi": IMSI, "security": {"k": K, "opc": OPC}}).to_string();
    let card = |header: &str, rest: &str| format!("imsi,k,{header}\n{IMSI},{K},{rest}\n");
    for (file, expected) in [
        (srsran("xor", "op", OP), "line 4, column 2 (algorithm): the card uses XOR, and only Milenage"),
        (srsran(K, "op", OP), "line 4, column 2 (algorithm): the card uses another algorithm"),
        (srsran("mil", "", OP), "line 4, column 5 (op_type): must be op or opc"),
        (batch(""), "line 10, column 3 (k): needs opc or op, and the file has neither; give the cards' OP with --op"),
        (batch("001"), "line 5, column 1: the keys are encrypted"),
        (card("OP/OPc", OPC), "line 1, column 3: this column may hold OP or OPc"),
        (card("Ki", K), "line 1, column 3: the column `k` is there twice"),
        (card("opc,msidsn", &format!("{OPC},1")), "line 1, column 4: unknown column `msidsn`"),
        (card("opc,op", &format!("{OPC},{OP}")), "line 2, column 3 (opc): is not what k and op give"),
        (card("opc,msisdn", &format!("{OPC},-7922")), "line 2, column 4 (msisdn): must be digits only, w"),
        (format!("{IMSI},{K},{OPC}\nimsi,k,opc\n"), "line 1, column 1: this row is above the header on line 2"),
        (format!("{document}\n{}", &document[..70]), "line 2, column 1: the subscriber that begins here is cut short"),
        (document.replace("}}", ",}}"), "line 1, column 1: the subscriber that begins here is not valid JSON"),
        (",,,bob,x\nimsi,k,opc,impi,password\n".to_owned(), "line 1, column 1: this row is above the header"),
        (format!("[{document},\n"), "line 1, column 1: the array is not closed"),
        (format!("{document}\n\n{document}\n"), "line 3, column 1 (imsi): 001010000000001@ims.test is a duplicate"),
    ] {
        let problems = Rig::empty().problems(&file).await;
        assert!(matches!(&problems[..], [only] if only.starts_with(expected)), "{expected}: {problems:?}");
        assert!([K, OP, OPC].iter().all(|key| !problems[0].to_lowercase().contains(&key[..8])), "{problems:?}");
    }
}

#[tokio::test]
async fn a_foreign_file_cut_or_damaged_anywhere_is_imported_whole_or_refused() {
    let document = json!([{"imsi": IMSI, "security": {"k": K, "opc": OPC}}]).to_string();
    for file in [batch(""), srsran("mil", "op", OP), document].map(String::into_bytes) {
        for (at, byte) in (0..file.len()).zip(b"\"#, :\n[/\xe9".iter().cycle()) {
            for file in [file[..at].to_vec(), [&file[..at], &[*byte], &file[at..]].concat()] {
                let rig = Rig::empty();
                let created = rig.admin.import(file, "cards").await.map_or(0, |imported| imported.created);
                assert_eq!(rig.counts().await.0, created);
            }
        }
    }
}

#[tokio::test]
async fn a_cell_that_a_spreadsheet_could_not_work_out_is_no_comment() {
    for error in ["#N/A", "#NV", "#REF!", "#NAME?", "#DIV/0!", "#ЗНАЧ!", "########"] {
        let problems = Rig::empty().problems(&format!("msisdn,imsi,k,opc\n{error},{IMSI},{K},{OPC}\n")).await;
        assert_eq!(problems, ["line 2, column 1 (msisdn): must be digits only"], "{error}");
    }
    let commented = format!("imsi,k,opc\n########\n#{IMSI},{K},{OPC}\n# N/A,for now\n");
    assert_eq!(Rig::empty().import(commented).await.created, 0);
}

#[tokio::test]
async fn a_number_from_an_address_book_is_read() {
    let expected = stored("msisdn,password\n15555550101,x\n").await;
    assert_eq!(stored("MSISDN (E.164),password\n\u{202a}+1 (555) 555\u{2011}0101\u{202c},x\n").await, expected);
}

#[tokio::test]
async fn pyhss_counts_in_decimal_and_its_algorithm_is_for_2g() {
    let expected = stored(format!("imsi,k,opc,sqn\n{IMSI},{K},{OPC},12c\n")).await;
    let header = "auc_id\tki\topc\tamf\tsqn\ticcid\timsi\tbatch_name\tmisc1\talgo";
    let printed = format!("{header}\n7\t{K}\t{OPC}\tNULL\t300\tNULL\t{IMSI}\tNULL\t\\N\t3\n");
    let boxed: String =
        printed.lines().map(|line| format!("+----+---+\n| {} |\n", line.replace('\t', " | "))).collect();
    for file in [printed, boxed + "+----+---+\n"] {
        assert_eq!(stored(&file).await, expected);
        assert_eq!(messages(&Rig::empty().report("", &file).await).len(), 1, "it only lacks an MSISDN");
    }
}

#[tokio::test]
async fn the_criteria_of_open5gs_are_imported() {
    let file = |ifc: serde_json::Value| json!({"imsi": IMSI, "security": {"k": K, "opc": OPC}, "ifc": ifc}).to_string();
    let server = json!({"server_name": "sip:as.test", "default_handling": {"$numberInt": "1"}});
    let spt = json!([
        {"condition_negated": 0, "group": 0, "method": "INVITE", "_id": {"$oid": "65"}},
        {"condition_negated": 1, "group": 1, "session_case": 2},
        {"group": 1, "sip_header": {"header": "Recv-Info", "content": "\"g.3gpp.ussd\""}},
        {"group": 2, "sdp_line": {"line": "m", "content": "video"}},
        {"group": 2, "request_uri": "^[+]1"},
    ]);
    let point = json!({"condition_type_cnf": 1, "spt": spt});
    let rig = Rig::with(&file(json!([{"priority": 2, "application_server": server, "trigger_point": point}]))).await;
    let all_of = json!([
        [{"method": "INVITE"}],
        [{"session_case": "terminating_unregistered", "negated": true}, {"header": "Recv-Info", "content": "g.3gpp.ussd"}],
        [{"sdp": "m", "content": "video"}, {"request_uri": "^[+]1"}],
    ]);
    let expected = json!([{"priority": 2, "server": "sip:as.test", "default_handling": "terminate", "all_of": all_of}]);
    assert_eq!(rig.get(&format!("/v1/subscribers/{IMSI}")).await.json()["profiles"]["default"]["criteria"], expected);

    let problems = rig.problems(file(json!([{"application_server": server, "triger_point": point}]))).await;
    assert!(problems[0].starts_with("line 1, column 1 (ifc): a criterion may have only the keys"), "{problems:?}");
    assert_eq!(rig.report("", &file(json!([]))).await["removed"][0]["what"], "criteria");
}

#[tokio::test]
async fn quotes_around_a_pattern_are_taken_off_in_xml_and_warned_of_in_yaml() {
    let xml = "<InitialFilterCriteria><Priority>5</Priority><TriggerPoint><ConditionTypeCNF>0</ConditionTypeCNF>\
               <SPT><Group>0</Group><SIPHeader><Header>Recv-Info</Header><Content>\"ussd\"</Content></SIPHeader></SPT>\
               </TriggerPoint><ApplicationServer><ServerName>sip:as</ServerName></ApplicationServer></InitialFilterCriteria>";
    let criteria =
        json!([{"priority": 5, "server": "sip:as", "any_of": [[{"header": "Recv-Info", "content": "\"ussd\""}]]}]);
    for (profile, content, warning) in [
        (json!({"xml": xml}), "ussd", "is read without them"),
        (json!({"criteria": criteria}), "\"ussd\"", "matches only text that has the quotes"),
    ] {
        let rig = Rig::empty();
        let file = json!([{"impi": "alice", "password": "x", "profiles": {"default": profile}}]);
        assert!(messages(&rig.report("", &file.to_string()).await)[0].contains(warning));
        let stored = rig.get("/v1/subscribers/alice").await.json();
        assert_eq!(stored["profiles"]["default"]["criteria"][0]["any_of"][0][0]["content"], content);
    }
}
