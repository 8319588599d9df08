//! A stand-in for Redis that keeps records and agrees to everything else, so that training needs no server.

use std::collections::HashMap;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use parking_lot::Mutex;

use crate::Result;

type Records = Mutex<HashMap<Vec<u8>, Vec<u8>>>;

/// Gives the URL for `store.url`.
pub fn start() -> Result<String> {
    let (listener, records) = (TcpListener::bind("127.0.0.1:0")?, Arc::new(Records::default()));
    let url = format!("redis://{}", listener.local_addr()?);
    thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let records = records.clone();
            thread::spawn(move || serve(&socket, &records));
        }
    });
    Ok(url)
}

/// Ends with an error when the gateway hangs up.
fn serve(mut socket: &TcpStream, records: &Records) -> Result<()> {
    socket.set_nodelay(true)?;
    let mut parser = redis::Parser::new();
    loop {
        let command: Vec<Vec<u8>> = redis::from_redis_value(parser.parse_value(socket)?)?;
        let words: Vec<_> = command.iter().map(Vec::as_slice).collect();
        socket.write_all(&answer(&words, records))?;
    }
}

/// The gateway's scripts are told apart by the commands in them.
fn answer(command: &[&[u8]], records: &Records) -> Vec<u8> {
    let calls = |script: &[u8], name: &str| memchr::memmem::find(script, name.as_bytes()).is_some();
    match *command {
        [b"GET", key] => string(records.lock().get(key).map(Vec::as_slice)),
        [b"EVAL", script, _, key, _, record, ..] if calls(script, "GETRANGE") => {
            records.lock().insert(key.to_vec(), record.to_vec());
            b":1\r\n".to_vec()
        }
        [b"EVAL", script, _, key, ..] if calls(script, "GETDEL") => {
            [b"*2\r\n", &string(records.lock().remove(key).as_deref())[..], b":1\r\n"].concat()
        }
        [b"EVAL", ..] => b":1\r\n".to_vec(),
        [b"ROLE"] => b"*3\r\n$6\r\nmaster\r\n:0\r\n*0\r\n".to_vec(),
        [b"SUBSCRIBE", channel] => [b"*3\r\n+subscribe\r\n", &string(Some(channel))[..], b":1\r\n"].concat(),
        _ => b"+OK\r\n".to_vec(),
    }
}

fn string(value: Option<&[u8]>) -> Vec<u8> {
    match value {
        Some(value) => [format!("${}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat(),
        None => b"$-1\r\n".to_vec(),
    }
}
