//! `reftoken serve`.

use std::path::PathBuf;

use super::Failure;
use crate::config::Origin;
use crate::server::{self, Server};
use crate::telemetry::log;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").args(["config", "upstream"]).required(true).multiple(true))]
pub struct Arguments {
    /// The configuration file; you may leave it out if you give --upstream
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The address of your app, like http://127.0.0.1:3000; overrides `upstream`
    #[arg(long, value_name = "URL")]
    upstream: Option<String>,
    /// The address at which clients connect; overrides `listen` [default: 127.0.0.1:8400]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// The address at which metrics and probes are served; overrides `admin.listen`
    /// [default: 127.0.0.1:8401]
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<String>,
}

pub fn run(arguments: Arguments) -> Result<(), Failure> {
    let flags = [
        ("upstream", arguments.upstream),
        ("listen", arguments.listen),
        ("admin.listen", arguments.admin_listen),
    ];
    let overrides = flags.into_iter().filter_map(|(key, value)| Some((key, value?))).collect();
    until_stopped(Origin { file: arguments.config, overrides }, |_| Ok(()))
}

/// `started` runs inside the runtime, once the gateway listens.
pub fn until_stopped<T>(
    origin: Origin,
    started: impl FnOnce(&Server) -> Result<T, Failure>,
) -> Result<(), Failure> {
    let (config, files) = origin.load();
    let config = config?;
    let runtime = server::runtime(server::workers(&config))?;
    let outcome = runtime.block_on(async {
        let server = Server::start(config, origin, files).await?;
        let _kept = started(&server)?;
        server.run().await;
        Ok(())
    });
    // A blocked file read or name look-up must not hold up the exit.
    runtime.shutdown_timeout(std::time::Duration::from_millis(200));
    log::flush();
    outcome
}
