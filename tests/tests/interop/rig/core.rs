//! `ims dev`, and what it tells an operator.

use std::net::SocketAddr;

use serde_json::Value;

use super::process::{Process, run};
use super::redis::Redis;
use super::subscribers::{self, EVERYONE, Subscriber};
use super::{PATIENCE, eventually, ims};

pub struct Core {
    pub process: Process,
    pub sip: SocketAddr,
    pub trunk: SocketAddr,
    pub admin: String,
}

/// One process of `--split`.
#[derive(Clone, Debug)]
pub struct Node {
    pub name: String,
    pub pid: u32,
    pub http: SocketAddr,
    pub sip: Option<SocketAddr>,
}

impl Core {
    /// A process for each role, with every subscriber.
    pub async fn split(redis: &Redis, flags: &[&str]) -> Self {
        Self::start(&EVERYONE, &[&["--split", "--redis", &redis.url()], flags].concat()).await
    }

    pub async fn start(subscribers: &[Subscriber], flags: &[&str]) -> Self {
        Self::with_file("subscribers.csv", &subscribers::csv(subscribers), flags).await
    }

    /// Starts with the subscribers in this CSV or YAML.
    pub async fn with_file(name: &str, text: &str, flags: &[&str]) -> Self {
        let mut command = ims::command(&["dev", "--admin", "127.0.0.1:0", "--subscribers", name]);
        if !flags.contains(&"--sip") {
            command.args(["--sip", "127.0.0.1:0"]);
        }
        let mut process = Process::with_files(command.args(flags), &[(name, text)]);
        let ready = process.line("stdout", "ready sip=").await;
        let [sip, trunk] = ["sip", "trunk"].map(|name| field(&ready, name).unwrap().parse().unwrap());
        Self { process, sip, trunk, admin: field(&ready, "admin").unwrap().to_owned() }
    }

    /// Every process announced so far, those since replaced included.
    pub fn nodes(&self) -> Vec<Node> {
        let node = |line: &str| {
            Some(Node {
                name: line.split(' ').next()?.to_owned(),
                pid: field(line, "pid")?.parse().ok()?,
                http: field(line, "http")?.parse().ok()?,
                sip: field(line, "sip").and_then(|address| address.parse().ok()),
            })
        };
        self.process.read("stdout").lines().filter_map(node).collect()
    }

    pub fn node(&self, name: &str) -> Node {
        self.nodes().into_iter().rfind(|node| node.name == name).unwrap_or_else(|| panic!("{name} was not announced"))
    }

    /// What `ims registration show --json` says.
    pub async fn registration(&self, subscriber: Subscriber) -> Value {
        let mut show = ims::command(&["registration", "show", subscriber.imsi, "--json", "--admin", &self.admin]);
        let mut shown: Vec<Value> = serde_json::from_str(&run(&mut show).await.success()).unwrap();
        shown.retain(|it| it["impi"].as_str().unwrap().starts_with(subscriber.imsi));
        let [only] = shown.try_into().unwrap();
        only
    }

    /// Runs `ims registration deregister` or `reauthenticate`.
    pub async fn order(&self, action: &str, subscriber: Subscriber) {
        run(&mut ims::command(&["registration", action, subscriber.imsi, "--admin", &self.admin])).await.success();
    }

    /// Asserts that the subscriber is registered at this one contact, and gives the binding.
    pub async fn expect_bound(&self, subscriber: Subscriber, contact: &str) -> Value {
        let shown = self.registration(subscriber).await;
        assert_eq!(shown["state"], "registered", "{shown:#}");
        assert!(shown["scscf"].is_string() && shown["authentication_pending"] == false, "{shown:#}");
        let [binding] = shown["contacts"].as_array().unwrap().as_slice() else { panic!("not one contact: {shown:#}") };
        assert!(binding["contact"].as_str().unwrap().contains(contact), "{contact} is not in {shown:#}");
        assert_eq!(binding["path"].as_array().unwrap().len(), 1, "{shown:#}");
        binding.clone()
    }

    pub async fn expect_not_registered(&self, subscriber: Subscriber) {
        let shown = self.registration(subscriber).await;
        assert_eq!(shown["state"], "not_registered", "{shown:#}");
        assert!(shown["scscf"].is_null() && shown["contacts"].as_array().unwrap().is_empty(), "{shown:#}");
    }
}

impl Node {
    /// The Cx calls of an HSS.
    pub async fn cx_calls(&self) -> u64 {
        let (_, text) = get(self.http, "/metrics").await.expect("metrics are served");
        let is_cx = |line: &&str| line.starts_with("ims_cx_answers_total{") || line.starts_with("ims_cx_pushes_total{");
        let series = text.lines().filter(is_cx);
        series.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    }

    /// The sum of the series of one metric that have all these labels, each written `name="value"`.
    pub async fn metric(&self, name: &str, labels: &[&str]) -> u64 {
        let (_, text) = get(self.http, "/metrics").await.expect("metrics are served");
        let series = text.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix('{')?.split_once("} "));
        let wanted =
            series.filter(|(written, _)| labels.iter().all(|label| written.split(',').any(|has| has == *label)));
        wanted.map(|(_, value)| value.parse::<u64>().unwrap()).sum()
    }
}

/// The status and body, or `None` if nothing answers.
pub async fn get(http: SocketAddr, path: &str) -> Option<(u16, String)> {
    let client = reqwest::Client::builder().no_proxy().timeout(PATIENCE).build().unwrap();
    let response = client.get(format!("http://{http}{path}")).send().await.ok()?;
    Some((response.status().as_u16(), response.text().await.ok()?))
}

/// Waits until `/readyz` gives this status, with `text` in its body.
pub async fn await_readiness(http: SocketAddr, status: u16, text: &str) {
    eventually(&format!("{http}/readyz says {status} {text}"), async || {
        get(http, "/readyz").await.is_some_and(|(got, body)| got == status && body.contains(text))
    })
    .await;
}

fn field<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    line.split_whitespace().find_map(|word| word.strip_prefix(name)?.strip_prefix('='))
}
