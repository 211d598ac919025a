//! The life of a server process: telemetry, listening, readiness, and the drain at its end.

use std::net::SocketAddr;
use std::pin::Pin;
use std::time::Duration;

use anyhow::{Context as _, Result};
use clap::parser::ValueSource;
use clap::{ArgMatches, Args, value_parser};
use ims_cscf::Listener;
use ims_runtime::settings::duration;
use ims_runtime::{Context, Tracer, http, logging, metrics, trace};
use ims_sip::{Config, Endpoint};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use crate::settings::address;

#[derive(Args, Clone)]
#[group(id = "process")]
#[command(next_help_heading = "Process")]
pub struct Settings {
    /// Where /healthz, /readyz and /metrics are served [default: 127.0.0.1:9100 to 9103 by role; `dev`: --admin]
    #[arg(long, value_name = "ADDR", value_parser = address)]
    pub http: Option<SocketAddr>,
    /// Threads that do the work; more replicas are cheaper than more threads
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=256))]
    pub threads: u16,
    /// After SIGTERM, how long to go on taking requests while peers learn that this replica is leaving
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = duration)]
    pub drain_delay: Duration,
    /// After that, how long to wait for the requests in hand
    #[arg(long, value_name = "TIME", default_value = "32s", value_parser = duration)]
    pub drain_timeout: Duration,
    /// Drain when standard input ends, as it does however the supervisor dies
    #[arg(long, hide = true)]
    pub supervised: bool,
    #[command(flatten)]
    pub logging: logging::Settings,
    #[command(flatten)]
    pub tracing: trace::Settings,
}

pub struct Process {
    pub context: Context,
    pub settings: Settings,
    termination: Pin<Box<dyn Future<Output = ()>>>,
    endpoints: Vec<Endpoint>,
    tracers: Vec<Tracer>,
}

impl Process {
    pub fn start(name: &'static str, settings: Settings) -> Result<Self> {
        logging::start(&settings.logging);
        outlive_hangups()?;
        let (signal, supervised) = (ims_runtime::termination()?, settings.supervised);
        let termination = Box::pin(async move {
            let (mut input, mut nowhere) = (tokio::io::stdin(), tokio::io::sink());
            tokio::select! {
                () = signal => {}
                _ = tokio::io::copy(&mut input, &mut nowhere), if supervised => {}
            }
        });
        Ok(Self { context: Context::new(name), settings, termination, endpoints: Vec::new(), tracers: Vec::new() })
    }

    /// The context of a role in this process, which is a service of its own in traces.
    pub fn role(&mut self, role: &'static str) -> Result<Context> {
        let tracer = Tracer::new(role, &self.settings.tracing)?;
        self.tracers.push(tracer.clone());
        Ok(self.context.for_role(role, tracer))
    }

    pub fn listen_sip(&mut self, config: Config) -> Result<Listener> {
        let address = config.bind;
        let listener = Endpoint::bind(config).with_context(|| format!("cannot listen for SIP on {address}"))?;
        Ok(self.adopt(listener))
    }

    /// Has an endpoint counted in the metrics, and closed after the drain.
    pub fn adopt(&mut self, listener: Listener) -> Listener {
        self.endpoints.push(listener.0.clone());
        listener
    }

    /// Serves the probes at `--http`, if that is set.
    pub async fn serve_probes(&self) -> Result<()> {
        if let Some(address) = self.settings.http {
            http::serve(listen("probes", address).await?, http::probes(&self.context));
        }
        Ok(())
    }

    /// Serves a role until it is stopped, with the probes at `--http`, or else at this port of loopback.
    ///
    /// A settings file need not show that it is shared. If its `http` is taken, the other roles get the next ports.
    pub async fn serve_role(self, default_port: u16, given: &ArgMatches) -> Result<()> {
        let wanted = self.settings.http.unwrap_or(([127, 0, 0, 1], default_port).into());
        let mut listener = listen("probes", wanted).await;
        let others = if given.value_source("http") == Some(ValueSource::DefaultValue) { 3 } else { 0 };
        for port in (1..=others).filter_map(|offset| wanted.port().checked_add(offset)) {
            let Err(error) = &listener else { break };
            if let Ok(next) = TcpListener::bind((wanted.ip(), port)).await {
                tracing::warn!(
                    "{error:#}; they are at port {port}. Give each role's `http` in its section of the file"
                );
                listener = Ok(next);
            }
        }
        http::serve(listener?, http::probes(&self.context));
        self.serve_until_stopped().await;
        Ok(())
    }

    /// Waits until every store and peer that this process needs has answered.
    pub fn ready(&self) -> impl Future<Output = ()> + use<> {
        let health = self.context.health.clone();
        async move {
            while !health.unmet().is_empty() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        }
    }

    /// Runs `work`, unless the process is told to stop first. After `None`, only [`drain`](Self::drain) may follow.
    pub async fn unless_stopped<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            () = &mut self.termination => None,
            done = work => Some(done),
        }
    }

    pub async fn serve_until_stopped(mut self) {
        if !self.endpoints.is_empty() {
            self.gauge(metrics::SIP_OPEN_TRANSACTIONS, Endpoint::open_transactions);
            self.gauge(metrics::SIP_CONNECTIONS, Endpoint::connections);
        }
        tracing::info!(role = self.context.role, version = env!("CARGO_PKG_VERSION"), "started");
        (&mut self.termination).await;
        self.drain().await;
    }

    fn gauge(&self, metric: metrics::Metric<metrics::Gauge, 0>, read: fn(&Endpoint) -> usize) {
        let endpoints = self.endpoints.clone();
        self.context.metrics.sample(metric, move || endpoints.iter().map(read).sum());
    }

    pub async fn drain(self) {
        tracing::info!(role = self.context.role, "draining");
        if !self.context.shutdown.drain(self.settings.drain_delay, self.settings.drain_timeout).await {
            tracing::warn!(role = self.context.role, "stopping with requests still in hand");
        }
        for endpoint in &self.endpoints {
            endpoint.close().await;
        }
        for tracer in &self.tracers {
            tracer.flush().await;
        }
    }
}

/// A terminal that closes and a log rotation both send SIGHUP, and neither means that the phones should lose service.
fn outlive_hangups() -> Result<()> {
    let mut hangups = signal(SignalKind::hangup())?;
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            tracing::info!("SIGHUP is ignored: settings are read at the start, and certificates when they change");
        }
    });
    Ok(())
}

pub async fn listen(what: &str, address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen for {what} on {address}"))
}
