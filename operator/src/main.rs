//! `ims-operator`: argument parsing and wiring.

use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use clap::builder::NonEmptyStringValueParser;
use clap::{Args, Parser};
use ims_operator::{Defaults, control, crd};
use ims_runtime::{Context, http, logging};
use tokio::net::TcpListener;

/// Runs IMS cores on Kubernetes
#[derive(Parser)]
#[command(name = "ims-operator", version)]
enum Command {
    /// Reconcile ImsCore resources until stopped
    Run(Run),
    /// Print the CustomResourceDefinition
    Crd,
}

#[derive(Args)]
struct Run {
    /// Look after the cores of this namespace; may be repeated [default: all namespaces]
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = NonEmptyStringValueParser::new())]
    namespace: Vec<String>,
    /// Where /healthz, /readyz and /metrics are served
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9100", value_parser = address)]
    http: SocketAddr,
    /// The image of a core that names none
    #[arg(long, value_name = "IMAGE", default_value = concat!("kube-ims:", env!("CARGO_PKG_VERSION")))]
    image: String,
    /// The Redis image of a core that names none
    #[arg(long, value_name = "IMAGE", default_value = "redis:7")]
    redis_image: String,
    /// Install or upgrade the CustomResourceDefinition at start, which Helm does only once
    #[arg(long)]
    apply_crd: bool,
    #[command(flatten)]
    logging: logging::Settings,
}

/// Takes brackets round IPv4 too, so that `[$(POD_IP)]:9100` suits both families.
fn address(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse().or_else(|_| text.replace(['[', ']'], "").parse()).map_err(|_| "expected IP:PORT")
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Run(settings) => run(settings),
        Command::Crd => std::io::stdout().write_all(crd::yaml().as_bytes()).context("cannot print the definition"),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

#[tokio::main(worker_threads = 2)]
async fn run(settings: Run) -> Result<()> {
    logging::start(&settings.logging);
    let stop = ims_runtime::termination()?;
    let context = Context::new("operator");
    let config = kube::Config::infer().await.context("cannot find a cluster")?;
    // In a pod this is the address of the `kubernetes` Service, which is of the cluster's first family.
    let is_ipv6 = config.cluster_url.host().is_some_and(|host| host.contains(':'));
    let wildcard = if is_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
    let defaults = Defaults { image: settings.image, redis_image: settings.redis_image, wildcard };
    let operator = control::Operator::new(config.try_into()?, context.clone(), defaults)?;
    if settings.apply_crd {
        control::apply_crd(&operator).await.context("cannot apply the CustomResourceDefinition")?;
    }
    let listener = TcpListener::bind(settings.http).await;
    let listener = listener.with_context(|| format!("cannot listen on {}", settings.http))?;
    let running = operator.run(&settings.namespace, stop);
    http::serve(listener, http::probes(&context));
    running.await;
    Ok(())
}
