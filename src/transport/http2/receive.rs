//! Receiving the body of one HTTP/2 stream.
//!
//! h2 spends about 256 bytes on each frame that it holds, and ends the whole connection when it holds too
//! many small ones. So a task takes each frame as it arrives and packs small ones together, whether or not
//! the reader is ready. The stream's window reopens only as the reader takes data, which bounds the buffer.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};
use h2::{FlowControl, RecvStream};
use http::HeaderMap;
use http::header::CONTENT_LENGTH;
use hyper::body::Frame;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

/// A frame of this size is kept as it is. Smaller ones are copied together until they reach it.
const LARGE_FRAME: usize = 8 << 10;

pub struct Receiver {
    buffer: Arc<Mutex<Buffer>>,
    window: FlowControl,
    remaining: Option<u64>,
    _task: Option<AbortOnDropHandle<()>>,
}

#[derive(Default)]
struct Buffer {
    pieces: VecDeque<Bytes>,
    /// Small frames that came after all of `pieces`.
    tail: BytesMut,
    /// How the stream ended: with its trailers if it has any, or with an error.
    end: Option<Result<Option<HeaderMap>, h2::Error>>,
    reader: Option<Waker>,
}

impl Receiver {
    /// `headers` are those of the stream's message.
    pub fn new(mut stream: RecvStream, headers: &HeaderMap) -> Self {
        let (buffer, window) = (Arc::<Mutex<Buffer>>::default(), stream.flow_control().clone());
        let remaining = headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
        let task = super::finish_or_spawn(collect(stream, buffer.clone()));
        Self { buffer, window, remaining, _task: task }
    }

    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let mut buffer = self.buffer.lock();
        if let Some(data) = buffer.pop() {
            drop(buffer);
            // This fails only on a stream that has closed, and that needs no window.
            let _ = self.window.release_capacity(data.len());
            self.remaining = self.remaining.map(|bytes| bytes.saturating_sub(data.len() as u64));
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        let Some(end) = &mut buffer.end else {
            buffer.reader = Some(cx.waker().clone());
            return Poll::Pending;
        };
        Poll::Ready(
            std::mem::replace(end, Ok(None)).map(|trailers| trailers.map(Frame::trailers)).transpose(),
        )
    }

    pub fn is_end_stream(&self) -> bool {
        let buffer = self.buffer.lock();
        buffer.pieces.is_empty() && buffer.tail.is_empty() && matches!(buffer.end, Some(Ok(None)))
    }

    /// The bytes still to be read, if the message stated its length.
    pub fn remaining(&self) -> Option<u64> {
        self.remaining
    }
}

impl Buffer {
    fn push(&mut self, data: Bytes) {
        if data.len() >= LARGE_FRAME {
            self.seal_tail();
            self.pieces.push_back(data);
            return;
        }
        self.tail.extend_from_slice(&data);
        if self.tail.len() >= LARGE_FRAME {
            self.seal_tail();
        }
    }

    fn pop(&mut self) -> Option<Bytes> {
        if self.pieces.is_empty() {
            return (!self.tail.is_empty()).then(|| std::mem::take(&mut self.tail).freeze());
        }
        self.pieces.pop_front()
    }

    fn seal_tail(&mut self) {
        if !self.tail.is_empty() {
            self.pieces.push_back(std::mem::take(&mut self.tail).freeze());
        }
    }

    fn wake_reader(&mut self) {
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }
}

async fn collect(mut stream: RecvStream, buffer: Arc<Mutex<Buffer>>) {
    let end = loop {
        match stream.data().await {
            Some(Ok(data)) => {
                let mut buffer = buffer.lock();
                buffer.push(data);
                buffer.wake_reader();
            }
            Some(Err(error)) => break Err(error),
            None => break stream.trailers().await,
        }
    };
    let mut buffer = buffer.lock();
    buffer.end = Some(end);
    buffer.wake_reader();
}
