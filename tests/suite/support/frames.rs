//! One end of an HTTP/2 connection, frame by frame, which shares no code with the gateway's library.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Raw, patiently};

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RESET: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
pub const WINDOW_UPDATE: u8 = 8;

pub const MAX_CONCURRENT_STREAMS: u16 = 3;
pub const INITIAL_WINDOW_SIZE: u16 = 4;

pub const REFUSED_STREAM: u32 = 7;
pub const CANCEL: u32 = 8;

const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;
const PREFACE: &str = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// `:status: 200`, from HPACK's static table.
const STATUS_200: u8 = 0x88;

#[derive(Debug)]
pub struct Frame {
    pub kind: u8,
    flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

pub struct Peer(pub TcpStream);

impl Frame {
    pub fn ends_stream(&self) -> bool {
        matches!(self.kind, DATA | HEADERS) && self.flags & END_STREAM != 0
    }

    pub fn is_200(&self) -> bool {
        self.kind == HEADERS && self.payload[0] == STATUS_200
    }
}

impl Peer {
    pub async fn client(address: &str, settings: &[(u16, u32)]) -> Self {
        let mut peer = Self::greeting(Raw::send(address, PREFACE).await, settings).await;
        peer.until(SETTINGS).await;
        peer
    }

    pub async fn server(mut connection: Raw, settings: &[(u16, u32)]) -> Self {
        connection.until(PREFACE).await;
        Self::greeting(connection, settings).await
    }

    async fn greeting(connection: Raw, settings: &[(u16, u32)]) -> Self {
        connection.0.set_nodelay(true).unwrap();
        let pairs =
            settings.iter().flat_map(|(id, value)| [&id.to_be_bytes()[..], &value.to_be_bytes()].concat());
        let mut peer = Self(connection.0);
        peer.send(frame(SETTINGS, 0, 0, &pairs.collect::<Vec<_>>())).await;
        peer
    }

    pub async fn send(&mut self, frames: Vec<u8>) {
        patiently(self.0.write_all(&frames)).await.unwrap();
    }

    /// The next frame, or `None` once the connection has closed. Settings and pings are acknowledged.
    pub async fn next(&mut self) -> Option<Frame> {
        let mut head = [0; 9];
        patiently(self.0.read_exact(&mut head)).await.ok()?;
        let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        patiently(self.0.read_exact(&mut payload)).await.ok()?;
        let (kind, flags, stream) = (head[3], head[4], u32::from_be_bytes(head[5..].try_into().unwrap()));
        if matches!(kind, SETTINGS | PING) && flags & ACK == 0 {
            let _ = self.0.write_all(&frame(kind, ACK, 0, if kind == PING { &payload } else { &[] })).await;
        }
        Some(Frame { kind, flags, stream, payload })
    }

    /// The next frame of this kind.
    pub async fn until(&mut self, kind: u8) -> Frame {
        loop {
            let frame = self.next().await.unwrap_or_else(|| panic!("closed before a frame of kind {kind}"));
            if frame.kind == kind {
                return frame;
            }
        }
    }

    /// Reads a stream to its end and gives its data, opening the windows as it goes.
    pub async fn body_of(&mut self, stream: u32) -> Vec<u8> {
        let mut body = Vec::new();
        loop {
            let frame = self.next().await.expect("closed in the middle of a body");
            assert!(frame.kind != RESET || frame.stream != stream, "{frame:?}");
            if frame.stream == stream && frame.kind == DATA && !frame.payload.is_empty() {
                body.extend(&frame.payload);
                let count = frame.payload.len() as u32;
                // The gateway may have closed after the last frame.
                let _ = self.0.write_all(&[window(0, count), window(stream, count)].concat()).await;
            }
            if frame.stream == stream && frame.ends_stream() {
                return body;
            }
        }
    }

    /// Returns once the other side has handled all that was sent before.
    pub async fn round_trip(&mut self) {
        self.send(frame(PING, 0, 0, b"are you?")).await;
        while self.until(PING).await.payload != b"are you?" {}
    }
}

pub fn request(stream: u32, method: &str, path: &str, more: &[(&str, &str)], is_whole: bool) -> Vec<u8> {
    let line = [(":method", method), (":scheme", "http"), (":authority", "a"), (":path", path)];
    let literal = |(name, value): &(&str, &str)| {
        [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
    };
    let block: Vec<_> = line.iter().chain(more).flat_map(literal).collect();
    frame(HEADERS, END_HEADERS | u8::from(is_whole), stream, &block)
}

pub fn get(stream: u32, path: &str) -> Vec<u8> {
    request(stream, "GET", path, &[], true)
}

pub fn ok(stream: u32, is_whole: bool) -> Vec<u8> {
    frame(HEADERS, END_HEADERS | u8::from(is_whole), stream, &[STATUS_200])
}

pub fn data(stream: u32, bytes: &[u8], is_last: bool) -> Vec<u8> {
    frame(DATA, u8::from(is_last), stream, bytes)
}

pub fn reset(stream: u32, reason: u32) -> Vec<u8> {
    frame(RESET, 0, stream, &reason.to_be_bytes())
}

pub fn goaway(last_stream: u32) -> Vec<u8> {
    frame(GOAWAY, 0, 0, &[last_stream.to_be_bytes(), [0; 4]].concat())
}

pub fn window(stream: u32, bytes: u32) -> Vec<u8> {
    frame(WINDOW_UPDATE, 0, stream, &bytes.to_be_bytes())
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}
