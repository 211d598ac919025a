//! Settings from flags, then `IMS_*` variables, then one YAML file.
//!
//! A setting is declared once, as a clap argument. `--min-expires` is also the variable `IMS_MIN_EXPIRES` and the key
//! `min_expires` of the file, whose values become the arguments' defaults. All roles can share one file: a key is
//! unknown only if no role has it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Arg, ArgAction, Command};
use serde::Deserialize;

const PREFIX: &str = "IMS_";
const CONFIG: &str = "config";
const MAX_FILE_SIZE: u64 = 1 << 20;

/// The values of a file by their keys, as they would be typed after each flag.
pub type Values = BTreeMap<String, Vec<String>>;

#[derive(Debug, thiserror::Error)]
pub enum SettingsError {
    #[error("{}: {cause}", path.display())]
    File { path: PathBuf, cause: String },
    #[error("{place}: unknown setting {key:?}; the nearest known one is {nearest:?}")]
    Unknown { place: String, key: String, nearest: String },
}

/// The variable that sets the argument with this id.
pub fn variable(id: &str) -> String {
    format!("{PREFIX}{}", id.to_ascii_uppercase())
}

/// Gives each of the subcommands named in `servers` its `--config` flag, its variables and its defaults from the file.
pub fn layer(root: Command, servers: &[&str], arguments: &[OsString]) -> Result<Command, SettingsError> {
    layer_selecting(root, servers, arguments, |_, values| Ok(values))
}

/// Like [`layer`], but `select` says which of the file's values are for the subcommand that was invoked. A key that is
/// a server's name is that server's section, and comes as JSON.
pub fn layer_selecting(
    mut root: Command,
    servers: &[&str],
    arguments: &[OsString],
    select: impl FnOnce(&Command, Values) -> Result<Values, String>,
) -> Result<Command, SettingsError> {
    let config = Arg::new(CONFIG).long(CONFIG).value_name("FILE").help("Read settings from this YAML file");
    for server in servers {
        root =
            root.mut_subcommand(server, |server| server.arg(config.clone().help_heading(None)).mut_args(with_variable));
    }
    let Some(invoked) = arguments.get(1).and_then(|name| name.to_str()).filter(|name| servers.contains(name)) else {
        return Ok(root);
    };
    check_variables(std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()), &known(&root, servers))?;
    let Some(path) = given(arguments, CONFIG).map(PathBuf::from) else { return Ok(root) };
    let Some(server) = root.find_subcommand(invoked) else { return Ok(root) };
    let values =
        select(server, file_values(&root, servers, &path)?).map_err(|cause| SettingsError::File { path, cause })?;
    Ok(root.mut_subcommand(invoked, |server| {
        server.mut_args(|arg| match values.get(arg.get_id().as_str()) {
            Some(values) => {
                let is_shown = arg.get_action().takes_values();
                arg.required(false).default_values(values.clone()).hide_default_value(is_shown)
            }
            None => arg,
        })
    }))
}

/// The values of a settings file by their keys, checked against the settings of `servers`.
pub fn file_values(root: &Command, servers: &[&str], path: &Path) -> Result<Values, SettingsError> {
    let mut keys = known(root, servers);
    keys.extend(servers.iter().map(|server| server.to_string()));
    let values = read(path, &keys)?;
    let is_list = |id: &str| {
        let mut all = root.get_subcommands().flat_map(Command::get_arguments);
        all.any(|arg| arg.get_id() == id && matches!(arg.get_action(), ArgAction::Append))
    };
    if let Some((key, _)) = values.iter().find(|(key, values)| values.len() != 1 && !is_list(key)) {
        return Err(SettingsError::File { path: path.into(), cause: format!("{key} takes one value, not a list") });
    }
    Ok(values)
}

fn known(root: &Command, servers: &[&str]) -> BTreeSet<String> {
    let settings = root.get_subcommands().filter(|command| servers.contains(&command.get_name()));
    settings.flat_map(Command::get_arguments).map(|arg| arg.get_id().to_string()).collect()
}

fn with_variable(arg: Arg) -> Arg {
    let name = variable(arg.get_id().as_str());
    arg.env(name).hide_env_values(true)
}

/// The value of a setting from its flag or variable, for settings that are needed before the arguments are parsed.
pub fn given(arguments: &[OsString], id: &str) -> Option<OsString> {
    let flag = format!("--{}", id.replace('_', "-"));
    let separate = arguments.windows(2).find(|pair| pair[0] == *flag).map(|pair| pair[1].clone());
    let joined = |argument: &OsString| Some(argument.to_str()?.strip_prefix(&flag)?.strip_prefix('=')?.into());
    separate.or_else(|| arguments.iter().find_map(joined)).or_else(|| std::env::var_os(variable(id)))
}

fn check_variables(names: impl Iterator<Item = String>, known: &BTreeSet<String>) -> Result<(), SettingsError> {
    // Kubernetes makes such variables for every Service whose name starts with `ims`.
    let is_service_link = |name: &str| name.contains("_SERVICE_") || name.ends_with("_PORT") || name.contains("_PORT_");
    let known = known.iter().map(|id| variable(id)).collect();
    names
        .filter(|name| name.starts_with(PREFIX) && !is_service_link(name))
        .try_for_each(|name| check_known("the environment", &name, &known))
}

fn check_known(place: &str, key: &str, known: &BTreeSet<String>) -> Result<(), SettingsError> {
    if known.contains(key) {
        return Ok(());
    }
    let nearest = known.iter().min_by_key(|candidate| strsim::damerau_levenshtein(key, candidate));
    Err(SettingsError::Unknown { place: place.into(), key: key.into(), nearest: nearest.cloned().unwrap_or_default() })
}

/// The file's values, as they would be typed after each flag.
fn read(path: &Path, known: &BTreeSet<String>) -> Result<Values, SettingsError> {
    let failed = |cause: String| SettingsError::File { path: path.into(), cause };
    if std::fs::metadata(path).is_ok_and(|file| file.len() > MAX_FILE_SIZE) {
        return Err(failed("a settings file holds at most 1 MiB".into()));
    }
    let bytes = std::fs::read(path).map_err(|error| failed(error.to_string()))?;
    let (text, _, malformed) = encoding_rs::UTF_8.decode(&bytes);
    if malformed {
        return Err(failed("the text is not UTF-8; save the file as UTF-8".into()));
    }
    let values = parse(&text).map_err(failed)?;
    values.keys().try_for_each(|key| check_known(&path.display().to_string(), key, known))?;
    Ok(values)
}

fn parse(text: &str) -> Result<Values, String> {
    use serde_json::Value;
    // The parser's snippets would quote the lines around an error, and those may hold a secret.
    let describe = |error: serde_saphyr::Error| error.without_snippet().to_string();
    let typed: Option<BTreeMap<String, Value>> = serde_saphyr::from_str(text).map_err(describe)?;
    let typed = typed.unwrap_or_default();
    if typed.is_empty() {
        return Ok(BTreeMap::new());
    }
    if let Some(key) = typed.keys().find(|key| key.contains('-') && typed.contains_key(&key.replace('-', "_"))) {
        return Err(format!("{key} is given twice, once with underscores"));
    }
    let mut written = serde_saphyr::with_deserializer_from_str(text, |yaml| {
        serde::Deserializer::deserialize_map(yaml, ScalarsAsWritten(&typed))
    })
    .map_err(describe)?;
    let as_text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    let values = typed.iter().filter_map(|(key, value)| {
        let values = match value {
            Value::Null => return None,
            Value::Array(items) => written.remove(key).unwrap_or_else(|| items.iter().map(as_text).collect()),
            Value::Object(_) => vec![as_text(value)],
            _ => written.remove(key)?,
        };
        Some((key.replace('-', "_"), values))
    });
    Ok(values.collect())
}

/// Reads a map's scalars, and lists of them, a second time as text, so that `000` or `1e5` is not turned into a number.
struct ScalarsAsWritten<'a>(&'a BTreeMap<String, serde_json::Value>);

impl<'de> serde::de::Visitor<'de> for ScalarsAsWritten<'_> {
    type Value = Values;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a map of settings")
    }

    fn visit_map<A: serde::de::MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        #[derive(Deserialize)]
        struct Skipped(serde::de::IgnoredAny);
        let mut scalars = BTreeMap::new();
        let is_scalar = |value: &serde_json::Value| value.is_string() || value.is_number() || value.is_boolean();
        while let Some(key) = map.next_key::<String>()? {
            let value = self.0.get(&key);
            if value.is_some_and(is_scalar) {
                scalars.insert(key, vec![map.next_value()?]);
            } else if value.and_then(|it| it.as_array()).is_some_and(|items| items.iter().all(is_scalar)) {
                scalars.insert(key, map.next_value()?);
            } else {
                map.next_value::<Skipped>()?;
            }
        }
        Ok(scalars)
    }
}

/// Parses a setting that is a time: seconds, or a text such as `500ms` or `4m`.
pub fn duration(text: &str) -> Result<Duration, String> {
    const LONGEST: Duration = Duration::from_secs(u32::MAX as u64);
    let duration = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    duration.ok().filter(|duration| *duration <= LONGEST).ok_or_else(|| "expected seconds, or a time such as 4m".into())
}

/// A group of settings as these flags would give it. With no flags, its defaults.
pub fn from_flags<T: clap::Args + clap::FromArgMatches>(flags: &[&str]) -> Result<T, clap::Error> {
    T::from_arg_matches(&T::augment_args(Command::new("ims").no_binary_name(true)).try_get_matches_from(flags)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_reach_their_flags_as_written() {
        let values =
            parse("admin-token: 007\nkey: 1e5\nsplit: true\nnone:\nlist: [a, 2, 000, +112]\nmap: {a: [1]}\n").unwrap();
        let expected = [
            ("admin_token", "007"),
            ("key", "1e5"),
            ("list", "a 2 000 +112"),
            ("map", r#"{"a":[1]}"#),
            ("split", "true"),
        ];
        let values: Vec<_> = values.iter().map(|(key, values)| (key.as_str(), values.join(" "))).collect();
        assert_eq!(values, expected.map(|(key, value)| (key, value.to_string())));
        assert!(parse("# nothing yet\n").unwrap().is_empty());
    }

    #[test]
    fn a_file_sets_switches_and_lists_and_is_refused_where_it_is_ambiguous() {
        let parsed = |yaml: &str| {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, yaml).unwrap();
            let arg = |id: &'static str, action| Arg::new(id).long(id).action(action);
            let args = [arg("on", ArgAction::SetTrue), arg("a_b", ArgAction::Set), arg("many", ArgAction::Append)];
            let given = ["ims".into(), "dev".into(), "--config".into(), file.path().into()];
            let root = layer(Command::new("ims").subcommand(Command::new("dev").args(args)), &["dev"], &given);
            root.map(|root| root.get_matches_from(given).remove_subcommand().unwrap().1).map_err(|it| it.to_string())
        };
        let matches = parsed("on: true\nmany: [a, b]").unwrap();
        assert!(matches.get_flag("on") && matches.get_many::<String>("many").unwrap().len() == 2);
        assert!(parsed("a_b: [1, 2]").unwrap_err().ends_with("a_b takes one value, not a list"));
        assert!(parsed("a_b: 1\na-b: 2").unwrap_err().ends_with("a-b is given twice, once with underscores"));
    }

    #[test]
    fn a_syntax_error_does_not_quote_the_file() {
        let error = parse("admin_token: hunter2\ndomain: [\n").unwrap_err();
        assert!(error.contains("line") && !error.contains("hunter2"), "{error}");
    }

    #[test]
    fn an_unknown_variable_names_the_nearest_but_service_links_pass() {
        let known = ["redis", "domain"].map(String::from).into();
        let check = |name: &str| check_variables([name.to_string()].into_iter(), &known);
        assert!(check("IMS_DOMIAN").unwrap_err().to_string().ends_with("the nearest known one is \"IMS_DOMAIN\""));
        for name in ["IMS_REDIS", "IMS_PCSCF_SERVICE_HOST", "IMS_PCSCF_PORT_5060_UDP", "PATH"] {
            assert!(check(name).is_ok(), "{name}");
        }
    }
}
