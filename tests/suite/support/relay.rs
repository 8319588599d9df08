//! A TCP relay in front of Redis that can be slow, cut off, hold back chosen replies, or lead somewhere else.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::{eventually, pause};

#[derive(Clone, Copy, PartialEq)]
pub enum Flow {
    Open,
    /// Each new connection waits for a while.
    SlowStart,
    /// Each command waits for a while.
    Slow,
    /// Connections are closed at their next command or reply.
    Cut,
    /// A command that contains this text reaches Redis, but from then on its connection gets no reply.
    HoldAfter(&'static str),
}

pub struct Relay {
    pub url: String,
    state: Arc<State>,
}

struct State {
    target: Mutex<String>,
    flow: Mutex<Flow>,
    held: AtomicUsize,
}

impl Relay {
    pub async fn start(target: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("redis://{}", listener.local_addr().unwrap());
        let state = Arc::new(State {
            target: Mutex::new(target),
            flow: Mutex::new(Flow::Open),
            held: AtomicUsize::new(0),
        });
        let shared = state.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, shared.clone()));
            }
        });
        Self { url, state }
    }

    pub fn set(&self, flow: Flow) {
        *self.state.flow.lock().unwrap() = flow;
        self.state.held.store(0, Relaxed);
    }

    /// For new connections only, as when a DNS name moves.
    pub fn lead_to(&self, target: String) {
        *self.state.target.lock().unwrap() = target;
    }

    pub async fn holding(&self) {
        eventually("a reply is held", async || self.state.held.load(Relaxed) > 0).await;
    }
}

async fn relay(client: TcpStream, state: Arc<State>) -> std::io::Result<()> {
    if *state.flow.lock().unwrap() == Flow::SlowStart {
        pause(700).await;
    }
    let target = state.target.lock().unwrap().clone();
    let server = TcpStream::connect(target).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.into_split(), server.into_split());
    let (marked, flow) = (AtomicBool::new(false), || *state.flow.lock().unwrap());
    let commands = async {
        let mut bytes = vec![0; 1 << 16];
        while let count @ 1.. = from_client.read(&mut bytes).await? {
            if matches!(flow(), Flow::HoldAfter(text) if String::from_utf8_lossy(&bytes[..count]).contains(text))
            {
                marked.store(true, Relaxed);
            }
            match flow() {
                Flow::Slow => pause(90).await,
                Flow::Cut => break,
                _ => {}
            }
            to_server.write_all(&bytes[..count]).await?;
        }
        Ok(())
    };
    let replies = async {
        let mut bytes = vec![0; 1 << 16];
        while let count @ 1.. = from_server.read(&mut bytes).await? {
            while marked.load(Relaxed) && flow() != Flow::Open {
                state.held.fetch_add(1, Relaxed);
                pause(5).await;
            }
            marked.store(false, Relaxed);
            if flow() == Flow::Cut {
                break;
            }
            to_client.write_all(&bytes[..count]).await?;
        }
        Ok(())
    };
    tokio::select! {
        ended = commands => ended,
        ended = replies => ended,
    }
}
