//! `ims subscriber`: provisioning.

mod progress;

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ims_admin::wire::{
    Added, DiscardQuery, Discarded, ExportQuery, ImportQuery, ImportReport, NewAddress, NewPassword, NewSubscriber,
    OP_HEADER, PrivateIdentity, Problem, SKIP_UNREADABLE_HEADER, Subscriber,
};
use ims_auth::Op;
use reqwest::Method;

use super::client::{self, BULK_TIMEOUT, Client, Endpoint};
use crate::input::{read_file, read_op, read_password};
use crate::output::{self, cell};

#[derive(clap::Args)]
pub struct SubscriberCommand {
    #[command(flatten)]
    endpoint: Endpoint,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Create or update the subscribers of a file; a file with any fault changes nothing
    ///
    /// The file may be CSV or another table in text, xlsx, YAML, a card vendor's output file, or an export of Open5GS,
    /// PyHSS, srsRAN or Magma. Its content tells which. A row changes only the columns that its file has, and an empty
    /// cell clears one.
    Import(Import),
    /// Write all subscribers to standard output, without their keys and passwords unless asked
    Export(ExportQuery),
    /// Add one subscriber; `--password -` reads the password from standard input
    Add(Box<NewSubscriber>),
    /// Show one subscriber
    Get {
        /// An IMSI, MSISDN, IMPI or IMPU
        #[arg(value_parser = client::id)]
        id: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List all subscribers
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Set a SIP Digest password
    SetPassword {
        /// An IMSI, MSISDN, IMPI or IMPU
        #[arg(value_parser = client::id)]
        id: String,
        /// The password, or - to read it from standard input
        #[arg(allow_hyphen_values = true)]
        password: String,
    },
    /// Set the address that a GIBA phone may register from
    SetAddress {
        /// An IMSI, MSISDN, IMPI or IMPU
        #[arg(value_parser = client::id)]
        id: String,
        /// An IP address or an IPv6 prefix
        address: String,
    },
    /// Clear the address of a GIBA phone, which ends its registration
    ClearAddress {
        /// An IMSI, MSISDN, IMPI or IMPU
        #[arg(value_parser = client::id)]
        id: String,
    },
    /// Delete a subscriber with all its identities, and end its registrations
    Delete {
        /// An IMSI, MSISDN, IMPI or IMPU
        #[arg(value_parser = client::id, required_unless_present = "unreadable")]
        id: Option<String>,
        /// Delete, for good, every record that is damaged or was sealed with a key that the HSS lacks
        #[arg(long, conflicts_with = "id")]
        unreadable: bool,
        /// With --unreadable, count those records and delete nothing
        #[arg(long, conflicts_with = "id")]
        dry_run: bool,
    },
}

#[derive(clap::Args)]
struct Import {
    /// The file, or - for standard input
    file: PathBuf,
    /// Check the file and say what it would change, without writing
    #[arg(long)]
    dry_run: bool,
    /// Replace each subscriber as a whole, and remove what the file has no column for, as restoring a backup does
    #[arg(long)]
    replace: bool,
    /// OP for the cards that have neither OP nor OPc in the file: 32 hex digits, or - to read it from standard input
    #[arg(long)]
    op: Option<String>,
    /// The code page of a file that is not Unicode, such as windows-1252; only names, passwords and identities need it
    #[arg(long)]
    encoding: Option<String>,
}

impl Import {
    async fn run(self, client: &Client) -> Result<()> {
        let Self { file, dry_run, replace, op, encoding } = self;
        ensure!(op.as_deref() != Some("-") || file != Path::new("-"), "the file and OP cannot both be standard input");
        let op: Option<Op> = op.map(read_op).transpose()?;
        let (name, bytes) = read_file(&file)?;
        let query =
            ImportQuery { file: Some(name.clone()), dry_run, replace, encoding, progress: io::stderr().is_terminal() };
        let mut request = client.request(Method::POST, &["import"]).query(&query).timeout(BULK_TIMEOUT);
        if let Some(op) = op {
            request = request.header(OP_HEADER, op.to_hex());
        }
        let ImportReport { imported, warnings, removed } = if query.progress {
            progress::follow(client.send(request.body(bytes)).await?).await?
        } else {
            client.json(request.body(bytes)).await?
        };
        warn(&format!("{name}: "), &warnings);
        output::line(&format!("{} {imported}", if dry_run { "would import" } else { "imported" }))?;
        for removal in removed {
            let text = format!("{} {removal}", if dry_run { "would remove" } else { "removed" });
            text.lines().try_for_each(output::line)?;
        }
        Ok(())
    }
}

fn warn(source: &str, warnings: &[Problem]) {
    for warning in warnings {
        // The change is made even if standard error is closed.
        writeln!(io::stderr(), "warning: {source}{}", output::printable(&warning.to_string())).ok();
    }
}

impl SubscriberCommand {
    pub async fn run(self) -> Result<()> {
        let client = Client::new(self.endpoint)?;
        match self.action {
            Action::Import(import) => import.run(&client).await,
            Action::Export(query) => {
                let request = client.request(Method::GET, &["export"]).query(&query).timeout(BULK_TIMEOUT);
                let response = client.send(request.header(SKIP_UNREADABLE_HEADER, "true")).await?;
                let skipped = client::skipped_in(&response)?;
                output::write(&response.bytes().await.context("the export was cut short")?)?;
                ensure!(skipped.count == 0, "the export is written, but incomplete. {}", client::describe(&skipped));
                Ok(())
            }
            Action::Add(mut new) => {
                new.password = new.password.take().map(read_password).transpose()?;
                let Added { subscriber, warnings } =
                    client.json(client.request(Method::POST, &["subscribers"]).json(&new)).await?;
                warn("", &warnings);
                output::line(&format!("added {}", name(&subscriber)))
            }
            Action::Get { id, json } => {
                let subscriber = client.json(client.request(Method::GET, &["subscribers", &id])).await?;
                if json { output::json(&subscriber) } else { output::table(details(&subscriber)) }
            }
            Action::List { json } => {
                let subscribers = client.list("subscribers", |subscriber| name(subscriber).to_owned()).await?;
                if json { output::json(&subscribers) } else { list(&subscribers) }
            }
            Action::SetPassword { id, password } => {
                let body = NewPassword { password: read_password(password)? };
                client.send(client.request(Method::PUT, &["subscribers", &id, "password"]).json(&body)).await?;
                output::line(&format!("set the password of {id}"))
            }
            Action::SetAddress { id, address } => {
                let body = NewAddress { address };
                client.send(client.request(Method::PUT, &["subscribers", &id, "address"]).json(&body)).await?;
                output::line(&format!("set the address of {id}"))
            }
            Action::ClearAddress { id } => {
                client.send(client.request(Method::DELETE, &["subscribers", &id, "address"])).await?;
                output::line(&format!("cleared the address of {id}"))
            }
            Action::Delete { id: None, dry_run, .. } => {
                let request = client.request(Method::DELETE, &["unreadable"]).query(&DiscardQuery { dry_run });
                let Discarded { records, subscribers_left } = client.json(request.timeout(BULK_TIMEOUT)).await?;
                let done = if dry_run { "would delete" } else { "deleted" };
                output::line(&format!("{done} unreadable records: {records}; subscribers left: {subscribers_left}"))
            }
            Action::Delete { id: Some(id), .. } => {
                client.send(client.request(Method::DELETE, &["subscribers", &id])).await?;
                output::line(&format!("deleted {id}"))
            }
        }
    }
}

fn name(subscriber: &Subscriber) -> &str {
    subscriber.private_identities.first().map_or("", |private| &private.impi)
}

/// It has columns for names and extensions if anybody has one.
fn list(subscribers: &[Subscriber]) -> Result<()> {
    let header = ["IMPI", "SCHEMES", "PUBLIC IDENTITIES"].map(String::from);
    if subscribers.iter().all(|subscriber| subscriber.name.is_none() && subscriber.extension.is_none()) {
        return output::table(std::iter::once(header).chain(subscribers.iter().flat_map(summary)));
    }
    let wide = |[impi, schemes, impus]: [String; 3], name, extension| [impi, name, extension, schemes, impus];
    let rows = subscribers.iter().flat_map(|it| summary(it).map(|row| wide(row, cell(&it.name), cell(&it.extension))));
    output::table(std::iter::once(wide(header, "NAME".into(), "EXTENSION".into())).chain(rows))
}

/// A row for each private identity, with the public identities that it can be reached at. The spelling of a name in
/// lower case has no row of its own.
fn summary(subscriber: &Subscriber) -> impl Iterator<Item = [String; 3]> {
    let first = name(subscriber);
    let is_shown = move |private: &&PrivateIdentity| private.impi == first || private.impi != first.to_lowercase();
    subscriber.private_identities.iter().filter(is_shown).map(|private| {
        let impus = subscriber
            .implicit_sets
            .iter()
            .filter(|set| set.private_identities.is_empty() || set.private_identities.contains(&private.impi))
            .flat_map(|set| &set.public_identities)
            .filter(|public| !public.barred)
            .map(|public| &public.impu);
        [private.impi.clone(), cell(&private.schemes), cell(impus)]
    })
}

fn details(subscriber: &Subscriber) -> Vec<[String; 2]> {
    let mut rows = Vec::new();
    let mut row = |label: &str, value: String| rows.push([label.to_owned(), value]);
    subscriber.name.iter().for_each(|name| row("Name", name.clone()));
    subscriber.extension.iter().for_each(|extension| row("Extension", extension.clone()));
    for PrivateIdentity { impi, schemes, amf, sqn, digest, ip, ip_dynamic, line_id } in &subscriber.private_identities {
        row("Private identity", impi.clone());
        row("  Schemes", cell(schemes));
        let ip = &if *ip_dynamic { Some(format!("{} (dynamic)", cell(ip))) } else { ip.clone() };
        let values = [("  AMF", amf), ("  SQN", sqn), ("  Digest only", digest), ("  Address", ip)];
        for (label, value) in values.into_iter().filter_map(|(label, value)| Some((label, value.clone()?))) {
            row(label, value);
        }
        line_id.iter().for_each(|line| row("  Line", line.clone()));
    }
    for set in &subscriber.implicit_sets {
        for (index, public) in set.public_identities.iter().enumerate() {
            let barred = if public.barred { " (barred)" } else { "" };
            let profile = public.profile.as_ref().map(|name| format!(" (profile {name})")).unwrap_or_default();
            row(if index == 0 { "Implicit set" } else { "" }, format!("{}{barred}{profile}", public.impu));
        }
        if !set.private_identities.is_empty() {
            row("  Only for", cell(&set.private_identities));
        }
    }
    for (name, profile) in &subscriber.profiles {
        row("Profile", name.clone());
        // JSON is YAML too, so a criterion can be pasted into a file.
        let criteria = profile.criteria.iter().filter_map(|criterion| serde_json::to_string(criterion).ok());
        criteria.for_each(|criterion| row("  Criterion", criterion));
    }
    if let Some(capabilities) = &subscriber.capabilities {
        let (mandatory, optional) = (cell(&capabilities.mandatory), cell(&capabilities.optional));
        row("Capabilities", format!("mandatory {mandatory}; optional {optional}"));
    }
    if !subscriber.visited_networks.is_empty() {
        row("Visited networks", cell(&subscriber.visited_networks));
    }
    rows
}
