//! Listeners, upstreams, and whom to trust.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use http::uri::{Authority, PathAndQuery};
use ipnet::IpNet;
use url::Url;

use super::{Checker, file};
use crate::crypto::Secret;

const MIN_CONTROL_TOKEN: usize = 16;

/// Where an app listens.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Endpoint {
    Tcp {
        transport: Transport,
        host: String,
        port: u16,
    },
    Unix(PathBuf),
    /// A gateway that only decides for another proxy has no app.
    Absent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    Http,
    Https,
    H2c,
}

pub struct Admin {
    pub listen: SocketAddr,
    pub app_probes: Vec<(String, PathAndQuery)>,
}

pub struct Control {
    pub listen: SocketAddr,
    pub token: Secret,
}

pub struct Decision {
    pub listen: SocketAddr,
    pub proxy: file::Proxy,
}

impl Endpoint {
    /// The `Host` for a request that has none of its own.
    pub fn authority(&self) -> String {
        match self {
            Self::Tcp { host, port, .. } if host.contains(':') => format!("[{host}]:{port}"),
            Self::Tcp { host, port, .. } => format!("{host}:{port}"),
            Self::Unix(_) | Self::Absent => "localhost".into(),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { transport, .. } => {
                write!(f, "{}://{}", format!("{transport:?}").to_lowercase(), self.authority())
            }
            Self::Unix(path) => write!(f, "unix://{}", path.display()),
            Self::Absent => f.write_str("no app"),
        }
    }
}

impl Checker {
    pub(super) fn listen_address(
        &mut self,
        path: &str,
        text: Option<&str>,
        default_port: u16,
    ) -> Option<SocketAddr> {
        let Some(text) = text else { return Some((Ipv4Addr::LOCALHOST, default_port).into()) };
        let address = text.trim().replace("localhost:", "127.0.0.1:").parse();
        let fix = format!(
            "is not an address; write it like 127.0.0.1:{default_port}, 0.0.0.0:{default_port} or \"[::]:{default_port}\""
        );
        self.problems.take(path, address.map_err(|_| fix))
    }

    pub(super) fn distinct_listeners(
        &mut self,
        main: Option<SocketAddr>,
        admin: Option<&Admin>,
        control: Option<&Control>,
        decision: Option<&Decision>,
    ) {
        let listeners = [
            ("listen", main),
            ("admin.listen", admin.map(|a| a.listen)),
            ("control.listen", control.map(|c| c.listen)),
            ("decision.listen", decision.map(|decision| decision.listen)),
        ];
        for (at, (path, address)) in listeners.iter().enumerate() {
            let Some(address) = address.filter(|address| address.port() != 0) else { continue };
            for (earlier, other) in &listeners[..at] {
                let overlaps = other.is_some_and(|other| {
                    other.port() == address.port()
                        && (other.ip() == address.ip()
                            || other.ip().is_unspecified()
                            || address.ip().is_unspecified())
                });
                self.ensure(!overlaps, path, format!("has the same port as `{earlier}`; choose another"));
            }
        }
    }

    pub(super) fn endpoint(&mut self, path: &str, url: &str) -> Option<Endpoint> {
        let endpoint = match url.trim().split_once("://") {
            Some(("unix", socket)) if !socket.is_empty() => Ok(Endpoint::Unix(self.files.resolve(socket))),
            Some(("http", rest)) => tcp(Transport::Http, rest, 80),
            Some(("https", rest)) => tcp(Transport::Https, rest, 443),
            Some(("h2c", rest)) => tcp(Transport::H2c, rest, 80),
            _ => Err("is not an upstream; start it with http://, https://, h2c:// or unix://".into()),
        };
        self.problems.take(path, endpoint)
    }

    pub(super) fn admin(&mut self, admin: &file::Admin) -> Option<Admin> {
        let app_probes = admin.app_probes.iter().filter_map(|(name, target)| {
            let path = format!("admin.app_probes.{name}");
            self.name(&path, name);
            let target = target.parse().ok().filter(|_| target.starts_with('/'));
            Some((
                name.clone(),
                self.problems.take(&path, target.ok_or("is not a path; write it like /health"))?,
            ))
        });
        let app_probes = app_probes.collect();
        Some(Admin {
            listen: self.listen_address("admin.listen", admin.listen.as_deref(), 8401)?,
            app_probes,
        })
    }

    pub(super) fn decision(&mut self, decision: &file::Decision) -> Option<Decision> {
        let listen = self.listen_address("decision.listen", decision.listen.as_deref(), 8403);
        let proxy = self.required("decision.proxy", decision.proxy, "nginx, traefik, caddy or envoy");
        Some(Decision { listen: listen?, proxy: proxy? })
    }

    pub(super) fn control(&mut self, control: &file::Control) -> Option<Control> {
        const FIX: &str = "16 or more printable characters without spaces (openssl rand -hex 32)";
        let listen = self.listen_address("control.listen", control.listen.as_deref(), 8402);
        let token = self.required("control.token", control.token.clone(), FIX)?;
        let usable =
            token.expose().len() >= MIN_CONTROL_TOKEN && token.expose().iter().all(u8::is_ascii_graphic);
        self.ensure(usable, "control.token", format!("is too short or not printable; give {FIX}"));
        Some(Control { listen: listen?, token })
    }
}

fn tcp(transport: Transport, rest: &str, default_port: u16) -> Result<Endpoint, String> {
    let rest = rest.strip_suffix('/').unwrap_or(rest);
    if rest.contains(['/', '?', '@']) {
        return Err(
            "has a path, query or user; give only the host and port, as requests keep their own path".into(),
        );
    }
    host_and_port(rest, default_port).map(|(host, port)| Endpoint::Tcp { transport, host, port })
}

/// The host comes without the brackets of an IPv6 address.
pub(super) fn host_and_port(text: &str, default_port: u16) -> Result<(String, u16), String> {
    let parsed = text.parse::<Authority>().ok().and_then(|authority| {
        let port = if authority.host() == text {
            default_port
        } else {
            authority.port_u16().filter(|port| *port != 0)?
        };
        let host = authority.host().trim_matches(['[', ']']);
        (!host.is_empty()).then(|| (host.to_owned(), port))
    });
    parsed.ok_or_else(|| {
        "has no valid host and port; write them like 127.0.0.1:3000, app:3000 or [::1]:3000".into()
    })
}

pub(super) fn cidr(text: &str) -> Result<IpNet, String> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| format!("`{text}` is not an address or a CIDR; write it like 10.0.0.0/8"))
}

/// The origin as a browser spells it.
pub(super) fn origin(text: &str) -> Result<String, String> {
    let bare = |url: &Url| {
        url.has_host() && matches!(url.path(), "" | "/") && url.query().is_none() && url.username().is_empty()
    };
    let url = Url::parse(text).ok().filter(|url| bare(url) && !text.contains('*'));
    let url = url.ok_or_else(|| {
        format!("`{text}` is not an origin; write it like https://shop.example, with no path or wildcard")
    })?;
    Ok(url.as_str().trim_end_matches('/').to_owned())
}
