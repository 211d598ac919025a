//! Reading subscriber files, and laying them over what is stored.

use futures_util::FutureExt;
use ims_admin::wire::Imported;
use ims_admin::wire::RegistrationState::Registered;
use ims_cx::ServerAssignmentType::Registration;

use crate::rig::*;

fn imported(created: u64, updated: u64, unchanged: u64) -> Imported {
    Imported { created, updated, unchanged }
}

#[tokio::test]
async fn the_examples_import() {
    let rig = Rig::empty();
    assert_eq!(rig.import(include_str!("../../../../examples/subscribers.csv")).await, imported(4, 0, 0));
    assert_eq!(rig.import(include_str!("../../../../examples/subscribers.yaml")).await, imported(3, 0, 0));
}

#[tokio::test]
async fn a_row_gives_the_identities_that_it_leaves_out() {
    let rig = Rig::with(
        "imsi,msisdn,impi,impu,password
001010000000001,,,,x
,15555550102,,,x
,,carol,,x
,,,sip:dave@ims.test tel:+15555550104,x
",
    )
    .await;
    for (user, impus) in [
        (SIM, &[SIM.1][..]),
        (User("+15555550102@ims.test", "tel:+15555550102"), &["sip:+15555550102@ims.test", "tel:+15555550102"]),
        (User("carol@ims.test", "sip:carol@ims.test"), &["sip:carol@ims.test"]),
        (User("dave@ims.test", "sip:dave@ims.test"), &["sip:dave@ims.test", "tel:+15555550104"]),
    ] {
        assert_eq!(rig.registration(user).await.impus, impus);
    }
    assert!(!rig.assign(SIM, Registration).await.user_data.unwrap().identities().any(|public| public.barred));
}

/// Secrets take part in the comparison, so `unchanged` means that every value was read the same.
#[tokio::test]
async fn a_file_reads_the_same_however_it_was_saved() {
    let csv = two_rows();
    let yaml = format!(
        "subscribers:\n- {{imsi: 001010000000001, msisdn: +15555550101, k: {K}, opc: {OPC}}}\n\
         - impi: alice\n  password: {PASSWORD}\n"
    );
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let rig = Rig::with(&csv).await;
    for (form, file) in [
        ("YAML", yaml.clone().into_bytes()),
        ("YAML in UTF-16", utf16(&yaml, u16::to_be_bytes)),
        ("a byte-order mark", format!("\u{feff}{csv}").into()),
        ("UTF-16", utf16(&format!("\u{feff}{csv}"), u16::to_le_bytes)),
        ("CRLF", csv.replace('\n', "\r\n").into()),
        ("CR", csv.replace('\n', "\r").into()),
        ("semicolons", csv.replace(',', ";").into()),
        ("tabs", csv.replace(',', "\t").into()),
        ("spaces after commas", csv.replace(',', ", ").into()),
        ("empty rows and columns", csv.replace('\n', ",,\n\n,,,,,,,\n").into()),
        ("a title", format!("Subscribers, May\n\n{}", csv.replace(',', ";")).into()),
        ("Excel's separator line", format!("sep=;\n{}", csv.replace(',', ";")).into()),
        ("remarks", csv.replace('\n', ",Notes\n").into()),
        ("capitals", csv.replace("imsi", "IMSI").replace(K, &K.to_uppercase()).into()),
    ] {
        assert_eq!(rig.import(file).await, imported(0, 0, 2), "{form}");
    }
}

#[tokio::test]
async fn a_password_is_kept_to_the_letter() {
    for (file, password) in [
        ("impi,password\nalice,\" a,\"\"b\"\" \"\n", " a,\"b\" "),
        ("impi,password\nalice,'=1\n", "'=1"),
        ("- {impi: alice, password: 007}", "007"),
        ("- {impi: alice, password: 'null'}", "null"),
    ] {
        assert!(Rig::with(file).await.has_password(ALICE, password).await, "{file}");
    }
}

#[tokio::test]
async fn every_bad_row_is_named_and_nothing_is_imported() {
    let file = format!(
        "imsi,impi,k,opc,password\n\n,good,,,x\n1.01E+12,,,,x\n001010000000002,,{K},,\n,good,,,y\n,lost,,,\n,short\n"
    );
    let rig = Rig::empty();
    assert_eq!(
        rig.admin.import(file, "sims.csv").await.unwrap_err().to_string(),
        "sims.csv has 5 problems, so nothing was imported
sims.csv: line 4, column 1 (imsi): is in scientific notation, so a spreadsheet has rounded it; format the column as text
sims.csv: line 5, column 3 (k): needs opc or op beside it
sims.csv: line 6, column 2 (impi): good@ims.test is a duplicate: it is also on line 3
sims.csv: line 7, column 2 (impi): has no way to authenticate: give k and opc, a password, ip or line_id
sims.csv: line 8, column 3: the row has 2 cells and the header has 5"
    );
    assert_eq!(rig.counts().await, (0, 0));
}

#[tokio::test]
async fn a_fault_is_named_with_its_line_and_column() {
    let rig = Rig::empty();
    let faults: &[(&[u8], &str)] = &[
        (b"", "line 1, column 1: the file is empty"),
        (b"PK\x03\x04", "line 1, column 1: this is a workbook"),
        (b"impi,pasword\n", "line 1, column 2: unknown column `pasword`; the nearest known one is `password`"),
        (b"impi,colour\n", "line 1, column 2: unknown column `colour`; the known ones are imsi, "),
        (b"a,x\nimpi,password\n", "line 1, column 1: this row is above the header on line 2"),
        (b"impi,password,note\na,x,\"vip\nb,y,\n", "line 2, column 3: a quote is not closed"),
        (b"```yaml\n- impi: a\n", "line 1, column 1: remove the lines of ```"),
        (
            b"- impi:\xc2\xa0a\n  password: x\n",
            "line 2, column 11: not valid YAML: mapping values are not allowed in this context; line 1 has a no-break",
        ),
        (b"impi,impi\n", "line 1, column 2: the column `impi` is there twice"),
        (b"impi,password\na,caf\xe9\n", "line 2, column 6: this character is not UTF-8"),
        (b"impi,password\na,x \n", "line 2, column 2 (password): begins or ends with a space"),
        (b"impi,password\na,\"x\nb,y\n", "line 2, column 2 (password): begins with a quote and does not end with one"),
        (b"impi,password\na,\"x\"y\n", "line 2, column 2 (password): begins with a quote and does not end with one"),
        (b"impi,password\na,\"x\ny\"\n", "line 2, column 2 (password): holds a line break"),
        (b"impi,password\na,x,y\n", "line 2, column 3: the row has 3 cells and the header has 2"),
        (b"imsi,password\n1010000000001,x\n", "line 2, column 1 (imsi): must be 14 or 15 digits, not 13; a spread"),
        (b"impi,ip\na,192.0.2.0/24\n", "line 2, column 2 (ip): must be one address"),
        (b"impu,password\nsip:a@b.test;sip:c@b.test,x\n", "line 2, column 1 (impu): holds several URIs"),
        (b"impi,password,sqn\na,x,20\n", "line 2, column 3 (sqn): needs k and opc"),
        (b"- impi: a\n  password: x\n  digest: sha1\n", "line 3, column 11 (digest): must be sha-256, md5"),
        (b"- impi: a\n  password: x\n  password: y\n", "line 3, column 3: the key `password` is given twice"),
        (b"- impi: a\n  password: !x y\n", "line 2, column 16: YAML tags are not read"),
        (b"- impi: a\n password: x\n", "line 2, column 2: not valid YAML"),
        (b"subscribers:\n  impi: a\n", "line 2, column 3: `subscribers` must be a list"),
        (b"[[[[[[[[[[[[[[[[[]]]]]]]]]]]]]]]]]", "line 1, column 17: nested more than 16 levels deep"),
    ];
    for (file, expected) in faults {
        let problems = rig.problems(file).await;
        assert!(matches!(&problems[..], [only] if only.starts_with(expected)), "{expected}: {problems:?}");
    }
    assert_eq!(rig.counts().await, (0, 0));
}

#[tokio::test]
async fn the_work_that_a_bad_file_causes_is_bounded() {
    let rig = Rig::empty();
    assert_eq!(rig.problems(format!("imsi\n{}", "1\n".repeat(1000))).await.len(), 100);
    let doublings: String = (1..40).map(|n| format!("- &a{n} [*a{0}, *a{0}]\n", n - 1)).collect();
    assert!(rig.problems(format!("- &a0 x\n{doublings}")).await[0].contains("more than 5000000 keys and values"));
    assert!(rig.problems(vec![0; (256 << 20) + 1]).await[0].contains("over 256 MiB"));
}

#[tokio::test]
async fn a_file_cut_or_damaged_anywhere_is_imported_whole_or_refused() {
    for file in [two_rows(), OFFICE.to_owned()].map(String::into_bytes) {
        let damage = b"\"',:\n[{&*\0\xff".iter().cycle();
        for (at, byte) in (0..file.len()).zip(damage) {
            for file in [file[..at].to_vec(), [&file[..at], &[*byte], &file[at..]].concat()] {
                let rig = Rig::empty();
                let created = rig.admin.import(file, "users").await.map_or(0, |imported| imported.created);
                assert_eq!(rig.counts().await.0, created);
            }
        }
    }
}

#[tokio::test]
async fn a_second_import_lowers_no_sqn_and_drops_no_registration() {
    let rig = Rig::provisioned().await;
    let issued = sqn_of(&rig.aka(mar(SIM)).await);
    rig.assign(SIM, Registration).await;
    assert_eq!(rig.import(two_rows()).await, imported(0, 0, 2));

    let renumbered = |sqn| format!("imsi,msisdn,k,opc,sqn\n001010000000001,15555550199,{K},{OPC},{sqn}\n");
    assert_eq!(rig.import(renumbered("0")).await, imported(0, 1, 0));
    assert_eq!((rig.stored_sqn().await, rig.standing(SIM).await), (issued, (Registered, false, true)));
    assert_eq!(rig.call("GET", "/v1/subscribers/15555550101", "").await.status, 404);

    rig.import(renumbered("1000")).await;
    assert_eq!((sqn_of(&rig.aka(mar(SIM)).await), rig.counts().await), (0x1021, (3, 1)));
}

#[tokio::test]
async fn a_file_that_would_take_an_identity_is_refused_and_ends_no_registration() {
    let rig = Rig::provisioned().await;
    rig.assign(ALICE, Registration).await;
    let file = "impi,impu,password\nnew,,x\nalice,sip:alicia@ims.test,\neve,tel:+15555550101,x\ndesk,,x\n";
    assert_eq!(
        rig.problems(file).await,
        [
            "line 4, column 2 (impu): tel:+15555550101 is held by the subscriber 001010000000001@ims.test",
            "line 5, column 1 (impi): desk@ims.test is held by the subscriber mobile@ims.test",
        ]
    );
    assert_eq!(rig.counts().await, (3, 1));
}

#[tokio::test]
async fn an_import_goes_on_when_its_client_hangs_up() {
    let rig = Rig::empty();
    let router = rig.admin.router(None);
    let upload = request("POST", "/v1/import").body(two_rows().into()).unwrap();
    assert!(send(router.clone(), upload).now_or_never().is_none());
    // An export waits for the import before it.
    send(router, request("GET", "/v1/export").body(String::new().into()).unwrap()).await;
    assert_eq!(rig.counts().await, (2, 0));
}

#[tokio::test]
async fn a_problem_repeats_no_control_character_of_the_file() {
    for (profile, expected) in [
        (r#"criteria: [{priority: 1, server: "sip:as", default_handling: "a\n\e[2J"}]"#, "unknown variant"),
        (r#"xml: "<a b=\e/>""#, "the XML cannot be read"),
    ] {
        let file = format!("- {{impi: a, password: p, profiles: {{default: {{{profile}}}}}}}");
        let problems = Rig::empty().problems(file).await.concat();
        assert!(problems.contains(expected) && !problems.contains(char::is_control), "{problems:?}");
    }
}
