//! One settings file for all roles: which of its addresses are meant for the role that reads it.
//!
//! `sip`, `advertise` and `http` are keys of several roles, and no two on one machine can have the same. A section named
//! after a role gives that role its own. At the top, `sip` and `advertise` are where phones reach the core, unless the
//! file was written for one I-CSCF or S-CSCF.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::net::SocketAddr;

use ims_runtime::directory::{Address, Directory};
use ims_runtime::settings::{Values, given};

use crate::settings::{ICSCF_SIP, PCSCF_SIP, SCSCF_SIP, address, is_own};

/// In the order of their default ports for probes.
const ROLES: [&str; 4] = ["pcscf", "icscf", "scscf", "hss"];

/// Turns the values of a file into those of the command `invoked`.
pub fn select(invoked: &clap::Command, arguments: &[OsString], mut values: Values) -> Result<Values, String> {
    let mut sections = BTreeMap::new();
    for role in ROLES {
        if let Some(text) = values.remove(role) {
            sections.insert(role, section(role, &text.concat())?);
        }
    }
    if let Some(core) = ["dev", "serve"].into_iter().find(|core| values.contains_key(*core)) {
        return Err(format!("there is no section {core}: its settings belong at the top"));
    }
    let role = invoked.get_name();
    let Some(offset) = ROLES.iter().position(|it| *it == role) else {
        // A whole core has the P-CSCF's addresses for phones, and chooses the others itself.
        for (key, value) in sections.remove("pcscf").unwrap_or_default() {
            if key != "http" {
                values.insert(key, vec![value]);
            }
        }
        return Ok(values);
    };

    let file = File { values: &values, arguments, invoked };
    let listed = file.local_replicas(role);
    let is_shared = !sections.is_empty() || file.is_shared(role, listed.as_deref());
    if is_shared && role != "pcscf" {
        values.remove("advertise");
        values.remove("sip");
        if let Some(own) = listed.iter().flatten().next() {
            values.insert("sip".into(), vec![own.to_string()]);
        }
        let http = values.get("http").and_then(|it| address(it.first()?).ok()).filter(|http| http.port() != 0);
        if let Some(http) = http {
            let port = u16::try_from(usize::from(http.port()) + offset).map_err(|_| "http needs a lower port")?;
            values.insert("http".into(), vec![SocketAddr::new(http.ip(), port).to_string()]);
        }
    }
    values.extend(sections.remove(role).into_iter().flatten().map(|(key, value)| (key, vec![value])));
    Ok(values)
}

/// `json` is what stood under the role's name.
fn section(role: &str, json: &str) -> Result<BTreeMap<String, String>, String> {
    let keys = if role == "hss" { &["http"][..] } else { &["sip", "advertise", "http"] };
    let wrong = || format!("the section {role} takes only addresses, under the keys {}", keys.join(", "));
    let section: BTreeMap<String, String> = serde_json::from_str(json).map_err(|_| wrong())?;
    match section.keys().find(|key| !keys.contains(&key.as_str())) {
        Some(key) => Err(format!("{}; a setting such as {key:?} belongs at the top", wrong())),
        None => Ok(section),
    }
}

struct File<'a> {
    values: &'a Values,
    arguments: &'a [OsString],
    invoked: &'a clap::Command,
}

impl File<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        self.values.get(key)?.first().map(String::as_str)
    }

    fn setting(&self, key: &str) -> Option<String> {
        given(self.arguments, key).and_then(|it| it.into_string().ok()).or_else(|| self.get(key).map(String::from))
    }

    /// The SIP addresses on this machine that the directory gives a role. `None` if the directory is the default one.
    fn local_replicas(&self, role: &str) -> Option<Vec<SocketAddr>> {
        let directory = match self.setting("directory_config_map") {
            Some(_) => Directory::default(),
            None => self.setting("directory")?.parse().unwrap_or_default(),
        };
        let name = self.setting("scscf_name");
        let pools =
            directory.scscf.iter().filter(|it| name.as_ref().is_none_or(|own| own.eq_ignore_ascii_case(&it.name)));
        let replicas: Vec<_> = match role {
            "icscf" => directory.icscf.iter().collect(),
            "scscf" => pools.flat_map(|pool| &pool.replicas).collect(),
            _ => Vec::new(),
        };
        let local = replicas.into_iter().filter_map(|replica| match replica {
            Address::Ip(at) => is_own(at.ip()).then_some(*at),
            Address::Name { .. } => None,
        });
        Some(local.collect())
    }

    /// Whether a file without sections serves several roles on this machine, with the P-CSCF's addresses at its top.
    fn is_shared(&self, role: &str, listed: Option<&[SocketAddr]>) -> bool {
        let takes = |key: &String| self.invoked.get_arguments().any(|arg| arg.get_id() == key.as_str());
        let has_foreign_key = !self.values.keys().all(takes);
        let sip = self.get("sip").and_then(|sip| address(sip).ok());
        let advertised = self.get("advertise").and_then(|it| address(it).ok());
        let port_of = |default: &str| address(default).ok().map(|it| it.port());
        let is_named = |at: &SocketAddr| {
            advertised == Some(*at)
                || sip.is_some_and(|it| it == *at || (it.ip().is_unspecified() && it.port() == at.port()))
        };
        match (role, sip, listed) {
            ("hss", None, _) => false,
            ("hss", Some(_), _) => ["icscf", "scscf"].into_iter().any(|other| {
                self.local_replicas(other).is_none_or(|listed| !listed.is_empty() && !listed.iter().any(is_named))
            }),
            // Its peers would look for it where the directory says, and never at `sip`.
            (_, Some(_), Some(listed)) => !listed.is_empty() && !listed.iter().any(is_named),
            (_, Some(sip), None) => {
                let own_port = port_of(if role == "icscf" { ICSCF_SIP } else { SCSCF_SIP });
                Some(sip.port()) != own_port && (has_foreign_key || Some(sip.port()) == port_of(PCSCF_SIP))
            }
            // Under that name, the core would send to the P-CSCF what is meant for this role.
            (_, None, _) => {
                let is_listed = listed.is_some_and(|listed| listed.is_empty() || listed.iter().any(is_named));
                self.get("advertise").is_some() && has_foreign_key && !is_listed
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::command_line;

    /// The `sip`, `advertise` and `http` that each command gets from a file.
    fn addresses(yaml: &str, command: &str) -> Result<String, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, yaml).unwrap();
        let arguments = ["ims".into(), command.into(), "--config".into(), file.path().into()];
        let matches = command_line(&arguments).map_err(|error| error.to_string())?.get_matches_from(arguments);
        let matches = matches.subcommand().unwrap().1;
        let raw = |id| Some(matches.try_get_raw(id).ok()??.next()?.to_str()?.to_owned());
        Ok(["sip", "advertise", "http"].map(|id| raw(id).unwrap_or("-".into())).join(" "))
    }

    #[track_caller]
    fn expect(yaml: &str, expected: &[(&str, &str)]) {
        for (command, wanted) in expected {
            assert_eq!(addresses(yaml, command).unwrap(), *wanted, "ims {command} with\n{yaml}");
        }
    }

    #[test]
    fn the_addresses_at_the_top_of_a_shared_file_are_those_for_phones() {
        let phones = "0.0.0.0:5060 ims.example 0.0.0.0:9200";
        let top = "sip: 0.0.0.0:5060\nadvertise: ims.example\nhttp: 0.0.0.0:9200\n";
        expect(top, &[("pcscf", phones), ("dev", phones), ("serve", phones), ("hss", "- - 0.0.0.0:9203")]);
        expect(top, &[("icscf", "127.0.0.1:5080 - 0.0.0.0:9201"), ("scscf", "127.0.0.1:5090 - 0.0.0.0:9202")]);
        expect("sip: 127.0.0.1:7000\nadmin: 127.0.0.1:80", &[("scscf", "127.0.0.1:5090 - -")]);
        expect("advertise: ims.example\nipsec: true", &[("icscf", "127.0.0.1:5080 - -")]);

        let listed = "sip: 127.0.0.1:7000\ndirectory: {icscf: ['127.0.0.1:7001'], \
                      scscf: [{name: 'sip:s', replicas: ['198.51.100.7:7002', '127.0.0.1:7003']}]}";
        expect(listed, &[("icscf", "127.0.0.1:7001 - -"), ("scscf", "127.0.0.1:7003 - -")]);
    }

    #[test]
    fn a_section_gives_a_role_its_own_addresses() {
        let yaml = "pcscf: {sip: '127.0.0.1:1', http: '127.0.0.1:2'}\nscscf: {sip: '0.0.0.0:3', advertise: s.example}";
        expect(yaml, &[("pcscf", "127.0.0.1:1 - 127.0.0.1:2"), ("serve", "127.0.0.1:1 - -")]);
        expect(yaml, &[("icscf", "127.0.0.1:5080 - -"), ("scscf", "0.0.0.0:3 s.example -")]);
        for (yaml, cause) in [("hss: {sip: x}", "the keys http;"), ("icscf: 5", "takes only addresses")] {
            assert!(addresses(yaml, "pcscf").unwrap_err().contains(cause), "{yaml}");
        }
    }

    #[test]
    fn a_file_for_one_role_or_for_a_role_on_each_machine_is_taken_as_written() {
        let own = "sip: 127.0.0.1:7000\nadvertise: a.example\nhttp: 127.0.0.1:9200\n";
        for rest in [
            "",
            "directory_config_map: ims\nadmin_token: x",
            "directory: {hss: ['127.0.0.1:1']}\nipsec: true",
            "directory: {icscf: ['127.0.0.1:7000'], scscf: [{name: 'sip:s', replicas: ['127.0.0.1:7000']}]}\nipsec: true",
        ] {
            let written = "127.0.0.1:7000 a.example 127.0.0.1:9200";
            expect(&format!("{own}{rest}"), &[("icscf", written), ("scscf", written)]);
        }
        let each = "sip: 0.0.0.0:5060\nhttp: 0.0.0.0:9100\n\
                    directory: {icscf: ['127.0.0.1:5060'], scscf: [{name: 'sip:s', replicas: ['198.51.100.7:5060']}]}";
        let written = "0.0.0.0:5060 - 0.0.0.0:9100";
        expect(each, &[("icscf", written), ("scscf", written), ("hss", "- - 0.0.0.0:9100")]);
        expect("http: 127.0.0.1:9200\nthig: true", &[("hss", "- - 127.0.0.1:9200")]);
    }
}
