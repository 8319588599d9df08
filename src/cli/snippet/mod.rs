//! `reftoken snippet`: the other proxy's side of `decision`, made from the gateway's own configuration.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use http::HeaderName;
use http::uri::Authority;
use indexmap::IndexSet;

use super::{Failure, print};
use crate::config::file::Proxy;
use crate::config::{Config, Endpoint, Transport};
use crate::decision::managed;
use crate::decision::own_paths::OwnPaths;
use crate::endpoints::check::{ENVOY_PREFIX, REPLAY_PATH};

#[derive(clap::Args)]
pub struct Arguments {
    /// The gateway's configuration file, which must have a `decision` section
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// The address at which the proxy reaches your app [default: `upstream` if that is an http:// URL, or
    /// else 127.0.0.1:3000]
    #[arg(long, value_name = "HOST:PORT")]
    app: Option<Authority>,
    /// The host at which the proxy reaches the gateway [default: the address that the gateway listens on]
    #[arg(long, value_name = "HOST")]
    gateway: Option<Authority>,
    /// The address at which the proxy listens; Traefik uses its own entry points instead
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    listen: SocketAddr,
}

pub fn run(arguments: Arguments) -> Result<(), Failure> {
    let config = super::load(arguments.config.clone())?;
    let text = snippet(&config, &arguments)
        .map_err(|why| Failure::Usage(format!("{}: {why}", arguments.config.display())))?;
    print(text.trim_end())
}

fn snippet(config: &Config, arguments: &Arguments) -> Result<String, String> {
    let decision = config
        .decision
        .as_ref()
        .ok_or("has no `decision` section; add one, like `decision: {proxy: nginx}`")?;
    if config.tls.is_some() || config.proxy_protocol {
        return Err("has `tls` or `proxy_protocol`, but the snippet reaches the gateway in plain HTTP; let the proxy end TLS".into());
    }
    let (copied, hidden) = (managed::in_requests(config), managed::in_responses(config));
    let paths = OwnPaths::new(config).others();
    let is_plain = |text: &str, more: &str| {
        text.chars().all(|character| character.is_ascii_alphanumeric() || more.contains(character))
    };
    let odd_name = copied.iter().map(HeaderName::as_str).find(|name| !is_plain(name, "-"));
    if let Some(odd) = odd_name.or(paths.iter().map(String::as_str).find(|path| !is_plain(path, "-/._~"))) {
        return Err(format!(
            "`{odd}` has punctuation that proxies cannot all be told; use letters, digits and `-`"
        ));
    }

    let app = match (&arguments.app, &config.upstream) {
        (Some(app), _) => (app.host().to_owned(), app.port_u16().unwrap_or(80)),
        (None, upstream @ Endpoint::Tcp { transport: Transport::Http, port, .. }) => {
            (upstream.authority().rsplit_once(':').unwrap_or_default().0.to_owned(), *port)
        }
        (None, _) => ("127.0.0.1".to_owned(), 3000),
    };
    let reached_at = |mut address: SocketAddr| {
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let own = if address.is_ipv6() { format!("[{}]", address.ip()) } else { address.ip().to_string() };
        (arguments.gateway.as_ref().map_or(own, |host| host.host().to_owned()), address.port())
    };
    let addresses = [
        ("app", app),
        ("gateway", reached_at(config.listen)),
        ("decision", reached_at(decision.listen)),
        ("listen", (arguments.listen.ip().to_string(), arguments.listen.port())),
    ];

    let template = match decision.proxy {
        Proxy::Nginx => include_str!("nginx.conf"),
        Proxy::Traefik => include_str!("traefik.yaml"),
        Proxy::Caddy => include_str!("Caddyfile"),
        Proxy::Envoy => include_str!("envoy.yaml"),
    };
    let names = |names: &IndexSet<HeaderName>| names.iter().map(ToString::to_string).collect::<Vec<_>>();
    let mut text =
        repeat_lines(template, &[("copied", names(&copied)), ("hidden", names(&hidden)), ("path", paths)]);
    text = text.replace("<listen>", &arguments.listen.to_string());
    for (name, (host, port)) in addresses {
        text = text.replace(&format!("<{name}>"), &format!("{host}:{port}"));
        text = text
            .replace(&format!("<{name} host>"), host.trim_matches(['[', ']']))
            .replace(&format!("<{name} port>"), &port.to_string());
    }
    let spellings: Vec<_> = copied.iter().map(|name| name.as_str().replace('-', "[^a-z0-9]")).collect();
    Ok(text
        .replace("<spellings>", &spellings.join("|"))
        .replace("<replay>", REPLAY_PATH)
        .replace("<prefix>", ENVOY_PREFIX))
}

/// Writes a line that has `<list>` once for each item of that list. `<list_>` is the item as nginx's
/// variables spell it, and `<list^>` as Go spells a header.
fn repeat_lines(template: &str, lists: &[(&str, Vec<String>)]) -> String {
    let expand = |line: &str| match lists.iter().find(|(name, _)| line.contains(&format!("<{name}"))) {
        None => line.to_owned(),
        Some((name, items)) => {
            let fill = |item: &String| {
                let line = line
                    .replace(&format!("<{name}>"), item)
                    .replace(&format!("<{name}^>"), &capitalized(item));
                line.replace(&format!("<{name}_>"), &item.replace('-', "_"))
            };
            items.iter().map(fill).collect()
        }
    };
    template.split_inclusive('\n').map(expand).collect()
}

fn capitalized(name: &str) -> String {
    let capitalize =
        |word: &str| word.get(..1).map_or_else(String::new, |first| first.to_ascii_uppercase() + &word[1..]);
    name.split_inclusive('-').map(capitalize).collect()
}
