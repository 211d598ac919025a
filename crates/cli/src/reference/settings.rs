//! docs/reference/settings.md, from the flags of the servers.

use clap::Arg;

use super::{code_list, expect_current, section};
use crate::command_line;
use crate::server::SERVERS;

const INTRODUCTION: &str = "# Settings

`--min-expires` is also the variable `IMS_MIN_EXPIRES` and the key `min_expires` of the YAML file given by `--config`. A
flag wins over a variable, and a variable over the file. All roles can [share one file](../operate/roles.md#one-settings-file).
`ims serve` takes what `ims dev` does. An unknown key or variable is an error that names the nearest known one.
A `TIME` is seconds, or a text such as `500ms` or `4m`.

On Kubernetes the operator sets these from [the ImsCore](imscore-fields.md). The other commands, such as
`ims subscriber`, describe their flags in `--help`. Those that use the admin API take `--config` too, and read only `admin`
and `admin_token` from the file.
";

/// A flag, and the servers in which it has this default and meaning.
struct Setting {
    heading: String,
    cells: [String; 3],
    servers: Vec<&'static str>,
}

/// The flag, its default and its meaning.
fn describe(arg: &Arg) -> [String; 3] {
    let (long, takes_values) = (arg.get_long().unwrap(), arg.get_action().takes_values());
    let value = arg.get_value_names().filter(|_| takes_values).map(|names| format!(" {}", names[0]));
    let mut flag = format!("`--{long}{}`", value.unwrap_or_default());
    if arg.get_id() != long.replace('-', "_").as_str() {
        flag += &format!(", with the key `{}`", arg.get_id());
    }

    let help = arg.get_long_help().or(arg.get_help()).unwrap_or_else(|| panic!("--{long} has no help")).to_string();
    let (mut meaning, default) = match help.strip_suffix(']').and_then(|help| help.split_once(" [default: ")) {
        Some((meaning, default)) => (meaning.to_owned(), default.to_owned()),
        None if takes_values => (help, code_list(arg.get_default_values().iter().map(|it| it.to_string_lossy()))),
        None => (help, "off".to_owned()),
    };
    let choices = arg.get_possible_values();
    if choices.iter().any(|choice| choice.get_help().is_some()) {
        for choice in &choices {
            let help = choice.get_help().map(|help| format!(": {help}")).unwrap_or_default();
            meaning += &format!(". `{}`{help}", choice.get_name());
        }
    } else if takes_values && !choices.is_empty() {
        meaning += &format!(". One of {}", code_list(choices.iter().map(|choice| choice.get_name())));
    }
    [flag, default, meaning]
}

fn page() -> String {
    let root = command_line(&[]).unwrap();
    let mut settings: Vec<Setting> = Vec::new();
    let described: Vec<_> = SERVERS.into_iter().filter(|server| *server != "serve").collect();
    for &server in &described {
        for arg in root.find_subcommand(server).unwrap().get_arguments().filter(|arg| !arg.is_hide_set()) {
            let (heading, cells) = (arg.get_help_heading().unwrap_or("General").to_owned(), describe(arg));
            match settings.iter_mut().find(|known| known.cells == cells) {
                Some(known) => known.servers.push(server),
                None => settings.push(Setting { heading, cells, servers: vec![server] }),
            }
        }
    }

    let mut page = INTRODUCTION.to_owned();
    while let Some(heading) = settings.first().map(|first| first.heading.clone()) {
        let row = |Setting { cells: [flag, default, meaning], servers, .. }| {
            let servers = if servers == described { "all".to_owned() } else { code_list(servers) };
            [flag, default, servers, meaning]
        };
        let rows: Vec<_> = settings.extract_if(.., |setting| setting.heading == heading).map(row).collect();
        page += &section(&heading, ["Flag", "Default", "Commands", "Meaning"], &rows);
    }
    page
}

#[test]
fn the_page_is_current() {
    expect_current("docs/reference/settings.md", &page());
}
