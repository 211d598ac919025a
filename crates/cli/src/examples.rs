//! The examples at the end of each `--help`.

use clap::Command;

/// What an example does, and its line. A command shows the lines that begin with its name. One that has subcommands
/// shows the first line of each.
const EXAMPLES: &[(&str, &str)] = &[
    ("See a core work, with nothing to set up", "ims demo"),
    ("One process that keeps nothing", "ims dev --subscribers examples/subscribers.csv"),
    ("Keep subscribers and registrations in files", "ims dev --data ./core"),
    ("A process for each replica", "ims dev --split --scscf-replicas 2 --redis redis://127.0.0.1:6379"),
    ("Serve handsets, with CAP_NET_RAW", "ims dev --ipsec --sip 192.0.2.1:5060 --data ./core"),
    ("With a trunk on another host", "ims dev --trunk +=sip:192.0.2.10 --trunk-sip 192.0.2.1:5080 --data ./core"),
    ("As the systemd unit runs it", "ims serve --config ims.yaml --data /var/lib/ims"),
    ("On loopback, beside the other roles", "ims pcscf --redis redis://127.0.0.1:6379"),
    ("Serve handsets, with the file that all roles share", "ims pcscf --config ims.yaml --ipsec --sip 192.0.2.1:5060"),
    ("On loopback, beside the other roles", "ims icscf"),
    ("With the file that all roles share", "ims icscf --config ims.yaml --sip 10.0.1.1:5080"),
    ("On loopback, beside the other roles", "ims scscf --redis redis://127.0.0.1:6379"),
    ("A replica of a second pool", "ims scscf --config ims.yaml --scscf-name sip:video.scscf.ims.example.net"),
    ("On loopback, beside the other roles", "ims hss --redis redis://127.0.0.1:6379"),
    ("With the file that all roles share", "ims hss --config ims.yaml --cx 10.0.3.1:50051 --cx-tls ./cx"),
    ("Create or update the subscribers of a file", "ims subscriber import sims.csv"),
    ("See what it would do, and change nothing", "ims subscriber import sims.csv --dry-run"),
    ("Read the file from standard input", "ims subscriber import - < sims.csv"),
    ("As CSV", "ims subscriber export > subscribers.csv"),
    ("With the keys, as a backup", "ims subscriber export --with-secrets > backup.csv"),
    ("As YAML, which can hold every subscription", "ims subscriber export --format yaml > subscribers.yaml"),
    ("A SIM", "ims subscriber add --imsi 001010000000003 --msisdn 15555550104 --k $K --opc $OPC"),
    ("A softphone, with the password on standard input", "ims subscriber add --impi carol --password -"),
    ("By IMSI", "ims subscriber get 001010000000001"),
    ("By number, for a script", "ims subscriber get +15555550101 --json"),
    ("As a table", "ims subscriber list"),
    ("At another HSS, for a script", "ims subscriber list --admin http://127.0.0.1:8081 --json"),
    ("With the password on standard input", "ims subscriber set-password alice -"),
    ("When the packet core has given the phone an address", "ims subscriber set-address 001010000000001 10.46.0.2"),
    ("When the packet core has taken the address back", "ims subscriber clear-address 001010000000001"),
    ("By any of its identities", "ims subscriber delete carol"),
    ("See what a lost sealing key has cost", "ims subscriber delete --unreadable --dry-run"),
    ("As a table", "ims registration list"),
    ("The contacts of one user, and when they expire", "ims registration show alice"),
    ("Tell the phone to stay away", "ims registration deregister alice"),
    ("Tell the phone to register again", "ims registration deregister 001010000000001 --return"),
    ("Have the SIM prove itself again", "ims registration reauthenticate 001010000000001"),
    ("By IMSI", "ims why 001010000000001"),
    ("By number, with more of its attempts", "ims why +15555550101 --last 16"),
    ("As a softphone", "ims ue register --impi alice --password wonderland"),
    ("As a handset, with CAP_NET_RAW", "ims ue register --imsi 001010000000001 --k $K --opc $OPC --ipsec"),
    ("Stay, and answer calls", "ims ue register --impi bob --password builder --stay 10m"),
    ("Call bob, and hang up after 5 s", "ims ue call --impi alice --password wonderland bob --duration 5s"),
    ("Send bob a message", "ims ue call --impi alice --password wonderland bob --message Hello"),
    ("The phones of a file", "ims ue load --subscribers sims.csv --rate 500 --source 127.1.0.1 --sources 10000"),
    ("A core on this machine", "ims ue check"),
    ("A core with another address and domain", "ims ue check --pcscf 192.0.2.1 --domain ims.example.net"),
    ("Judge a phone, with CAP_NET_RAW", "ims ue conformance --imsi 001010000000001 --k $K --opc $OPC --junit out.xml"),
    ("For bash", "ims completions bash > ~/.local/share/bash-completion/completions/ims"),
    ("For zsh, into a directory of its fpath", "ims completions zsh > ~/.zfunc/_ims"),
    ("For fish", "ims completions fish > ~/.config/fish/completions/ims.fish"),
];

pub fn attach(root: Command) -> Command {
    attach_below("", root)
}

fn attach_below(parent: &str, command: Command) -> Command {
    let path = format!("{parent}{} ", command.get_name());
    let lines: Vec<_> = if command.has_subcommands() {
        let first_of = |child: &Command| of(&format!("{path}{} ", child.get_name())).next();
        command.get_subcommands().filter_map(first_of).map(|(_, line)| format!("  {line}")).collect()
    } else {
        of(&path).map(|(what, line)| format!("  # {what}\n  {line}")).collect()
    };
    let command = command.mut_subcommands(|child| attach_below(&path, child));
    if lines.is_empty() {
        return command;
    }
    let heading = *command.get_styles().get_header();
    let own = command.get_after_help().map(|text| format!("{}\n\n", text.ansi())).unwrap_or_default();
    command.after_help(format!("{own}{heading}Examples:{heading:#}\n{}", lines.join("\n")))
}

/// `path` ends with a space.
fn of(path: &str) -> impl Iterator<Item = (&'static str, &'static str)> {
    EXAMPLES.iter().copied().filter(move |(_, line)| line.starts_with(path) || *line == path.trim_end())
}

#[cfg(test)]
mod tests {
    use clap::FromArgMatches;

    use super::*;
    use crate::command_line;

    fn expect_examples(parent: &str, command: &Command) {
        let path = format!("{parent}{} ", command.get_name());
        for help in [command.clone().render_help(), command.clone().render_long_help()] {
            let help = help.to_string();
            let shown = help.split_once("Examples:\n").is_some_and(|(_, lines)| lines.contains(path.trim_end()));
            assert!(shown, "{path}needs a line in EXAMPLES");
        }
        command.get_subcommands().for_each(|child| expect_examples(&path, child));
    }

    #[test]
    fn every_command_shows_an_example() {
        expect_examples("", &command_line(&[]).unwrap());
    }

    #[test]
    fn every_example_parses() {
        for (_, line) in EXAMPLES {
            let words = line.split(' ').take_while(|word| !matches!(*word, "<" | ">"));
            let words = words.map(|word| match word {
                "$K" | "$OPC" => "000102030405060708090a0b0c0d0e0f",
                word => word,
            });
            let matches = command_line(&[]).unwrap().try_get_matches_from(words);
            if let Err(error) = matches.and_then(|matches| crate::Command::from_arg_matches(&matches)) {
                panic!("{line}\n{error}");
            }
        }
    }
}
