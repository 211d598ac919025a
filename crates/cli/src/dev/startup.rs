//! The last steps of a start: the import of `--subscribers`, and the `ready` line.

use std::net::SocketAddr;

use anyhow::Result;
use ims_admin::AdminApi;

use super::layout::Layout;
use super::settings::Dev;
use crate::input::read_file;

/// The file is read first, so that a wrong file name is reported without waiting for a store.
pub async fn import_when(dev: &Dev, ready: impl Future<Output = ()>, api: &AdminApi) -> Result<()> {
    let file = dev.subscribers.as_deref().map(read_file).transpose()?;
    ready.await;
    if let Some((name, bytes)) = file {
        api.import(bytes, &name).await?;
    }
    Ok(())
}

pub fn announce(dev: &Dev, layout: &Layout, tls: Option<SocketAddr>, admin: SocketAddr) {
    let tls = tls.map(|tls| format!(" tls={tls}")).unwrap_or_default();
    let (sip, domain, trunk) = (layout.run.sip, &dev.home.domain, layout.trunk());
    say(format_args!("ready sip={sip} admin=http://{admin} domain={domain} trunk={trunk}{tls}"));
}

/// A reader that has stopped at the `ready` line must not take the core down with it, as `println!` would.
pub fn say(line: std::fmt::Arguments<'_>) {
    use std::io::Write;
    let _ = writeln!(std::io::stdout(), "{line}");
}
