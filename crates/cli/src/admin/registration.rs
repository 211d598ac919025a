//! `ims registration`: who is registered and where, and ending or renewing that.

use std::time::Duration;

use anyhow::Result;
use ims_admin::wire::{Contact, DeregisterQuery, Registration};
use reqwest::Method;

use super::client::{self, Client, Endpoint};
use crate::output::{self, cell};

#[derive(clap::Args)]
pub struct RegistrationCommand {
    #[command(flatten)]
    endpoint: Endpoint,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List what is registered
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show a subscriber's registration state and contacts
    Show {
        /// An IMSI, MSISDN, IMPI or IMPU
        #[arg(value_parser = client::id)]
        id: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// End the registrations of an IMPI, or those of an IMPU's implicit set, and tell the phones
    Deregister {
        /// An IMSI, MSISDN, IMPI or IMPU
        #[arg(value_parser = client::id)]
        id: String,
        #[command(flatten)]
        query: DeregisterQuery,
    },
    /// Make a phone authenticate again; one that does not is deregistered
    Reauthenticate {
        /// An IMSI, MSISDN, IMPI or IMPU
        #[arg(value_parser = client::id)]
        id: String,
    },
}

impl RegistrationCommand {
    pub async fn run(self) -> Result<()> {
        let client = Client::new(self.endpoint)?;
        match self.action {
            Action::List { json } => {
                let key = |each: &Registration| (each.impi.clone(), each.impus.first().cloned());
                let registrations = client.list("registrations", key).await?;
                let header = ["IMPI", "IMPU", "SCHEME", "S-CSCF", "CONTACTS", "EXPIRES IN"].map(String::from);
                let rows = std::iter::once(header).chain(registrations.iter().map(summary));
                if json { output::json(&registrations) } else { output::table(rows) }
            }
            Action::Show { id, json } => {
                let registrations: Vec<Registration> =
                    client.json(client.request(Method::GET, &["registrations", &id])).await?;
                let blocks: Vec<_> = registrations.iter().map(details).collect();
                if json {
                    output::json(&registrations)
                } else {
                    output::table(blocks.join(&[String::new(), String::new()]))
                }
            }
            Action::Deregister { id, query } => {
                client.send(client.request(Method::POST, &["registrations", &id, "deregister"]).query(&query)).await?;
                output::line(&format!("deregistered {id}"))
            }
            Action::Reauthenticate { id } => {
                client.send(client.request(Method::POST, &["registrations", &id, "reauthenticate"])).await?;
                output::line(&format!("asked {id} to authenticate again"))
            }
        }
    }
}

fn summary(registration: &Registration) -> [String; 6] {
    let Registration { impi, impus, scheme, scscf, contacts, .. } = registration;
    let last = contacts.iter().max_by_key(|contact| contact.expires_in);
    [
        impi.clone(),
        cell(impus.first()),
        cell(scheme),
        cell(scscf),
        contacts.len().to_string(),
        cell(last.map(remaining)),
    ]
}

fn details(registration: &Registration) -> Vec<[String; 2]> {
    let mut rows = Vec::new();
    let mut row = |label: &str, value: String| rows.push([label.to_owned(), value]);
    let pending = if registration.authentication_pending { ", authentication pending" } else { "" };
    row("Private identity", registration.impi.clone());
    for (index, impu) in registration.impus.iter().enumerate() {
        row(if index == 0 { "Implicit set" } else { "" }, impu.clone());
    }
    row("State", format!("{}{pending}", registration.state));
    row("S-CSCF", cell(&registration.scscf));
    row("Scheme", cell(registration.scheme));
    for contact in &registration.contacts {
        row("Contact", contact.contact.clone());
        row("  Path", cell(&contact.path));
        row("  Expires", format!("{} (in {})", contact.expires_at, remaining(contact)));
    }
    rows
}

fn remaining(contact: &Contact) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(contact.expires_in))
}
