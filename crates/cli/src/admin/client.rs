//! Where the admin API is, and how its answers and failures reach a command.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ims_admin::wire::{ErrorBody, MAX_PAGE_SIZE, Page, PageQuery, UNREADABLE_HEADER, Unreadable};
use reqwest::{Method, RequestBuilder, Response, StatusCode, Url, redirect};
use serde::de::DeserializeOwned;

use crate::output::printable_lines;
use crate::settings::address_or_url;

const DEFAULT_ADMIN: &str = "http://127.0.0.1:8080";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(30);
/// For an import or an export, which is answered when all of it is done.
pub const BULK_TIMEOUT: Duration = Duration::from_secs(30 * 60);

#[derive(clap::Args)]
pub struct Endpoint {
    /// The admin API of the HSS [default: http://127.0.0.1:8080]
    #[arg(long, global = true, env = "IMS_ADMIN", value_name = "URL")]
    admin: Option<String>,
    /// The bearer token of the admin API
    #[arg(long, global = true, env = "IMS_ADMIN_TOKEN", value_name = "TOKEN", hide_env_values = true)]
    admin_token: Option<String>,
    /// Take `admin` and `admin_token` from this settings file, unless a flag or a variable gives them
    #[arg(long, global = true, env = "IMS_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Endpoint {
    /// The address and the token.
    fn resolve(self) -> Result<(String, Option<String>)> {
        let mut file = match &self.config {
            Some(path) => crate::server::file_values(path)?,
            None => BTreeMap::new(),
        };
        let mut from_file = |key| file.remove(key).and_then(|mut values| values.pop());
        let admin = self.admin.or_else(|| from_file("admin").map(reachable));
        Ok((admin.unwrap_or_else(|| DEFAULT_ADMIN.to_owned()), self.admin_token.or_else(|| from_file("admin_token"))))
    }
}

/// A settings file says where the HSS listens. If that is every address, it is reached on loopback.
fn reachable(admin: String) -> String {
    let Ok(mut address) = address_or_url(&admin) else { return admin };
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    address.to_string()
}

#[derive(Debug, thiserror::Error)]
#[error("no answer from the admin API at {base}: {cause}")]
pub struct NoAnswer {
    base: Url,
    cause: String,
}

pub struct Client {
    http: reqwest::Client,
    base: Url,
    token: Option<String>,
}

impl Client {
    pub fn new(endpoint: Endpoint) -> Result<Self> {
        let (admin, admin_token) = endpoint.resolve()?;
        let url = if admin.contains("://") { admin } else { format!("http://{admin}") };
        let base = Url::parse(&url).context("--admin is not a URL")?;
        ensure!(base.scheme() == "http", "--admin must be an http:// URL");
        ensure!(base.username().is_empty() && base.password().is_none(), "give --admin-token, not a user in --admin");

        let token = admin_token.map(|token| token.trim().to_owned()).filter(|token| !token.is_empty());
        if let Some(token) = &token {
            token.parse::<ims_admin::AdminToken>()?;
        }
        // Requests carry keys, so they go to the address given and nowhere else.
        let http = reqwest::Client::builder().no_proxy().redirect(redirect::Policy::none());
        Ok(Self { http: http.connect_timeout(CONNECT_TIMEOUT).timeout(TIMEOUT).build()?, base, token })
    }

    /// A request for `/v1/` followed by `path`, each segment of which is escaped.
    pub fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let mut url = self.base.clone();
        url.path_segments_mut().expect("an http URL has a path").pop_if_empty().push("v1").extend(path);
        let request = self.http.request(method, url);
        match &self.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    /// The answer, if it is a success.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response> {
        let response = request.send().await.map_err(|error| {
            let cause = anyhow!(error).root_cause().to_string();
            NoAnswer { base: self.base.clone(), cause }
        })?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let Ok(ErrorBody { error, .. }) = response.json().await else {
            bail!("{} answered {status}, and not as the admin API does", self.base);
        };
        let hint = if status == StatusCode::UNAUTHORIZED {
            "; set --admin-token or IMS_ADMIN_TOKEN, or give --config"
        } else {
            ""
        };
        bail!("{}{hint}", printable_lines(&error))
    }

    pub async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T> {
        self.parse(self.send(request).await?).await
    }

    async fn parse<T: DeserializeOwned>(&self, response: Response) -> Result<T> {
        // The parser's own message would quote the answer.
        let unreadable = |_| anyhow!("the answer of {} is cut short, or is not the admin API's", self.base);
        response.json().await.map_err(unreadable)
    }

    /// Every item of a listing, once, in the order of `key`. It warns of records that the HSS cannot read.
    pub async fn list<T: DeserializeOwned, K: Ord>(&self, collection: &str, key: impl Fn(&T) -> K) -> Result<Vec<T>> {
        let (mut items, mut skipped) = (BTreeMap::new(), Unreadable::default());
        let mut query = PageQuery { cursor: None, limit: Some(MAX_PAGE_SIZE) };
        loop {
            let response = self.send(self.request(Method::GET, &[collection]).query(&query)).await?;
            skipped.add(skipped_in(&response)?);
            let page: Page<T> = self.parse(response).await?;
            items.extend(page.items.into_iter().map(|item| (key(&item), item)));
            if page.next.is_none() {
                if skipped.count > 0 {
                    writeln!(io::stderr(), "warning: the listing is incomplete. {}", describe(&skipped)).ok();
                }
                return Ok(items.into_values().collect());
            }
            ensure!(page.next != query.cursor, "the listing of {} does not advance", self.base);
            query.cursor = page.next;
        }
    }
}

/// What the HSS has left out of this answer.
pub fn skipped_in(response: &Response) -> Result<Unreadable> {
    let Some(value) = response.headers().get(UNREADABLE_HEADER) else { return Ok(Unreadable::default()) };
    serde_json::from_slice(value.as_bytes()).context("the HSS has left records out, and its report cannot be read")
}

pub fn describe(Unreadable { count, causes }: &Unreadable) -> String {
    let rest = if *count > causes.len() as u64 { "\nthe log of the HSS names the rest" } else { "" };
    printable_lines(&format!("Unreadable records left out: {count}\n{}{rest}", causes.join("\n"))).to_string()
}

/// Parses an ID argument. A URL would drop these three, and the request would go to another resource.
pub fn id(text: &str) -> Result<String, &'static str> {
    if matches!(text, "" | "." | "..") { Err("not an IMSI, MSISDN, IMPI or IMPU") } else { Ok(text.to_owned()) }
}
