//! `ims subscriber`: provisioning.

use std::path::PathBuf;

use anyhow::{Context, Result};
use ims_hss::wire::{
    ExportQuery, ImportQuery, Imported, NewAddress, NewPassword, NewSubscriber, PrivateIdentity, Subscriber,
};
use reqwest::Method;

use super::client::{self, BULK_TIMEOUT, Client, Endpoint};
use crate::input::{read_file, read_password};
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
    /// Create or update the subscribers of a CSV or YAML file; a file with any fault changes nothing
    Import {
        /// The file, or - for standard input
        file: PathBuf,
    },
    /// Write all subscribers to standard output, without their keys and passwords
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
        #[arg(value_parser = client::id)]
        id: String,
    },
}

impl SubscriberCommand {
    pub async fn run(self) -> Result<()> {
        let client = Client::new(self.endpoint)?;
        match self.action {
            Action::Import { file } => {
                let (name, bytes) = read_file(&file)?;
                let request = client.request(Method::POST, &["import"]).query(&ImportQuery { file: Some(name) });
                let imported: Imported = client.json(request.body(bytes).timeout(BULK_TIMEOUT)).await?;
                output::line(&format!("imported {imported}"))
            }
            Action::Export(query) => {
                let request = client.request(Method::GET, &["export"]).query(&query).timeout(BULK_TIMEOUT);
                output::write(&client.send(request).await?.bytes().await.context("the export was cut short")?)
            }
            Action::Add(mut new) => {
                new.password = new.password.take().map(read_password).transpose()?;
                let added = client.json(client.request(Method::POST, &["subscribers"]).json(&new)).await?;
                output::line(&format!("added {}", name(&added)))
            }
            Action::Get { id, json } => {
                let subscriber = client.json(client.request(Method::GET, &["subscribers", &id])).await?;
                if json { output::json(&subscriber) } else { output::table(details(&subscriber)) }
            }
            Action::List { json } => {
                let subscribers = client.list("subscribers", |subscriber| name(subscriber).to_owned()).await?;
                let header = ["IMPI", "SCHEMES", "PUBLIC IDENTITIES"].map(String::from);
                let rows = std::iter::once(header).chain(subscribers.iter().flat_map(summary));
                if json { output::json(&subscribers) } else { output::table(rows) }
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
            Action::Delete { id } => {
                client.send(client.request(Method::DELETE, &["subscribers", &id])).await?;
                output::line(&format!("deleted {id}"))
            }
        }
    }
}

fn name(subscriber: &Subscriber) -> &str {
    subscriber.private_identities.first().map_or("", |private| &private.impi)
}

/// A row for each private identity, with the public identities that it can be reached at.
fn summary(subscriber: &Subscriber) -> impl Iterator<Item = [String; 3]> {
    subscriber.private_identities.iter().map(|private| {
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
