//! The PROXY protocol, versions 1 and 2, in which a TCP load balancer says whose connection it relays.

use std::io::{self, ErrorKind};
use std::net::IpAddr;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::telemetry::log::Throttle;
use crate::telemetry::metrics::count_rejection;

/// Every header is at least this long, and version 2 has its signature and command within it.
const START: usize = 15;
const V1_LONGEST: usize = 107;
const V2_FIXED_PART: usize = 16;

/// Reads the header and nothing after it. Gives `None` if it names no client, as in a health check.
pub async fn read_client(tcp: &mut TcpStream, balancer: IpAddr) -> io::Result<Option<IpAddr>> {
    static WARNING: Throttle = Throttle::new();
    read(tcp).await.inspect_err(|error| {
        if error.kind() != ErrorKind::InvalidData {
            return;
        }
        count_rejection("proxy_protocol");
        if WARNING.allows() {
            tracing::warn!(
                peer = %balancer,
                %error,
                "a trusted proxy sent no valid PROXY header; turn the protocol on there, or `proxy_protocol` off here"
            );
        }
    })
}

async fn read(tcp: &mut TcpStream) -> io::Result<Option<IpAddr>> {
    let mut header = vec![0; START];
    tcp.read_exact(&mut header).await?;
    if header.starts_with(v2::PROTOCOL_PREFIX) {
        read_v2(tcp, header).await
    } else if header.starts_with(b"PROXY ") {
        read_v1(tcp, header).await
    } else {
        Err(invalid("the connection starts with something else"))
    }
}

async fn read_v1(tcp: &mut TcpStream, mut header: Vec<u8>) -> io::Result<Option<IpAddr>> {
    while !header.ends_with(b"\n") && header.len() < V1_LONGEST {
        let mut ahead = vec![0; V1_LONGEST - header.len()];
        let seen = tcp.peek(&mut ahead).await?;
        // At the end of the stream nothing is seen, and reading one byte reports that.
        let count = ahead[..seen].iter().position(|byte| *byte == b'\n').map_or(seen.max(1), |at| at + 1);
        read_more(tcp, &mut header, count).await?;
    }
    Ok(match v1::Header::try_from(&header[..]).map_err(invalid)?.addresses {
        v1::Addresses::Tcp4(addresses) => Some(addresses.source_address.into()),
        v1::Addresses::Tcp6(addresses) => Some(addresses.source_address.into()),
        v1::Addresses::Unknown => None,
    })
}

async fn read_v2(tcp: &mut TcpStream, mut header: Vec<u8>) -> io::Result<Option<IpAddr>> {
    read_more(tcp, &mut header, V2_FIXED_PART - START).await?;
    let length = u16::from_be_bytes([header[V2_FIXED_PART - 2], header[V2_FIXED_PART - 1]]);
    read_more(tcp, &mut header, length.into()).await?;
    let header = v2::Header::try_from(&header[..]).map_err(invalid)?;
    Ok(match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(addresses)) => Some(addresses.source_address.into()),
        (v2::Command::Proxy, v2::Addresses::IPv6(addresses)) => Some(addresses.source_address.into()),
        _ => None,
    })
}

async fn read_more(tcp: &mut TcpStream, header: &mut Vec<u8>, count: usize) -> io::Result<()> {
    let known = header.len();
    header.resize(known + count, 0);
    tcp.read_exact(&mut header[known..]).await.map(drop)
}

fn invalid(why: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why.to_string())
}
