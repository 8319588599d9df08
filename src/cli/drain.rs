//! `reftoken drain`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use super::{Failure, print};
use crate::config::Origin;
use crate::rejection::with_causes;

const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file; only `admin.listen` is read from it
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The address of the gateway's admin listener; overrides `admin.listen` [default: 127.0.0.1:8401]
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<String>,
}

pub fn run(arguments: Arguments) -> Result<(), Failure> {
    let overrides = arguments.admin_listen.map(|address| ("admin.listen", address)).into_iter().collect();
    let listen = Origin { file: arguments.config, overrides }.admin_address()?;
    // The gateway takes the call from these two addresses alone. `[::]` usually listens on both.
    let (v4, v6) = (IpAddr::from(Ipv4Addr::LOCALHOST), IpAddr::from(Ipv6Addr::LOCALHOST));
    let runtime = crate::server::runtime(1)?;
    let call_from = |source| runtime.block_on(call(source, listen));
    match listen {
        SocketAddr::V4(_) => call_from(v4),
        SocketAddr::V6(_) if listen.ip().is_unspecified() => call_from(v6).or_else(|_| call_from(v4)),
        SocketAddr::V6(_) => call_from(v6),
    }?;
    print("draining")
}

async fn call(source: IpAddr, mut listen: SocketAddr) -> Result<(), String> {
    if listen.ip().is_unspecified() {
        listen.set_ip(source);
    }
    let failed = |error: reqwest::Error| {
        format!(
            "the gateway's admin listener at {listen} did not drain: {}",
            with_causes(&error.without_url())
        )
    };
    let client =
        reqwest::Client::builder().no_proxy().tls_certs_only([]).local_address(source).timeout(TIMEOUT);
    let response = client.build().map_err(failed)?.post(format!("http://{listen}/drain")).send().await;
    response.and_then(reqwest::Response::error_for_status).map(drop).map_err(failed)
}
