//! The log: lines go into a bounded buffer, and a thread of its own writes them to standard output.
//! When that blocks, lines are dropped and counted, and requests go on.

use std::io::{self, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tracing_subscriber::filter::{dynamic_filter_fn, filter_fn};
use tracing_subscriber::prelude::*;

use crate::config::{Format, Level, Log};

const CAPACITY: usize = 2 << 20;
/// How many lines may wait for their bodies to be masked. Each holds up to 128 KiB.
const MAX_DEFERRED: usize = 256;
/// How long the last lines get at exit. Bodies are left out for the second half of that.
const FLUSH_TIME: Duration = Duration::from_secs(1);
/// Lines gather for this long, so that a busy gateway makes few writes.
const GATHER: Duration = Duration::from_millis(5);

static LEVEL: AtomicU8 = AtomicU8::new(Level::Info as u8);
static TEXT: AtomicBool = AtomicBool::new(false);
static EXITING: AtomicBool = AtomicBool::new(false);
static QUEUE: Mutex<Queue> = Mutex::new(Queue { pending: Vec::new(), deferred: Vec::new(), writing: false });
static CHANGED: Condvar = Condvar::new();
static DROPPED: LazyLock<metrics::Counter> =
    LazyLock::new(|| metrics::counter!("reftoken_log_lines_dropped_total"));

/// Work that makes a line. It is told whether there is time and room for the line's slow, large fields.
type Deferred = Box<dyn FnOnce(bool) -> Vec<u8> + Send>;

/// Lets a warning that each request could repeat appear once a minute.
pub struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    pub fn allows(&self) -> bool {
        let mut last = self.0.lock();
        let is_due = last.is_none_or(|at| at.elapsed() >= Duration::from_secs(60));
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}

impl Default for Throttle {
    fn default() -> Self {
        Self::new()
    }
}

struct Queue {
    pending: Vec<u8>,
    deferred: Vec<Deferred>,
    writing: bool,
}

impl Queue {
    fn is_empty(&self) -> bool {
        self.pending.is_empty() && self.deferred.is_empty()
    }
}

/// Starts the log. Call it once.
pub fn start(settings: &Log) {
    set_level(settings.level);
    TEXT.store(settings.format == Format::Text, Ordering::Relaxed);
    // Only our own events are logged. Libraries log headers at their lower levels, and h2's spans would cost
    // a quarter of each HTTP/2 request. Unlike the level, this filter is evaluated once for each call site.
    let ours = filter_fn(|event| event.target().starts_with("reftoken"));
    let level = dynamic_filter_fn(|event, _| rank(event.level()) <= LEVEL.load(Ordering::Relaxed));
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(|| Line);
    let lines = match settings.format {
        Format::Json => lines.json().flatten_event(true).boxed(),
        Format::Text => lines.boxed(),
    };
    tracing_subscriber::registry().with(lines.with_filter(level)).with(ours).init();
    std::panic::set_hook(Box::new(|panic| {
        // A formatted message could quote a token, so only a literal one is logged.
        let cause = panic.payload().downcast_ref::<&str>().copied();
        tracing::error!(location = panic.location().map(ToString::to_string), cause, "panic");
    }));
    std::thread::Builder::new().name("log".into()).spawn(write_forever).expect("a thread can be started");
}

pub fn set_level(level: Level) {
    LEVEL.store(level as u8, Ordering::Relaxed);
}

/// Waits a moment for the last lines to be written.
pub fn flush() {
    let wait = || {
        CHANGED.wait_while_for(&mut QUEUE.lock(), |queue| queue.writing || !queue.is_empty(), FLUSH_TIME / 2);
    };
    wait();
    EXITING.store(true, Ordering::Relaxed);
    wait();
}

pub(super) fn is_text() -> bool {
    TEXT.load(Ordering::Relaxed)
}

pub(super) fn submit(line: &[u8]) {
    let mut queue = QUEUE.lock();
    if queue.pending.len() + line.len() > CAPACITY {
        DROPPED.increment(1);
        return;
    }
    queue.pending.extend_from_slice(line);
    CHANGED.notify_all();
}

/// When too many lines are waiting, this one is made at once, without its large fields.
pub(super) fn defer(work: Deferred) {
    let mut queue = QUEUE.lock();
    if queue.deferred.len() == MAX_DEFERRED {
        drop(queue);
        return submit(&work(false));
    }
    queue.deferred.push(work);
    CHANGED.notify_all();
}

fn write_forever() {
    let mut batch = Vec::new();
    loop {
        let mut queue = QUEUE.lock();
        queue.writing = false;
        CHANGED.notify_all();
        CHANGED.wait_while(&mut queue, |queue| queue.is_empty());
        std::mem::swap(&mut queue.pending, &mut batch);
        queue.writing = true;
        let deferred = std::mem::take(&mut queue.deferred);
        drop(queue);
        for work in deferred {
            // A panic while a line is made loses that line, but must not end this thread.
            match catch_unwind(AssertUnwindSafe(|| work(!EXITING.load(Ordering::Relaxed)))) {
                Ok(line) => write_out(&line),
                Err(_) => DROPPED.increment(1),
            }
        }
        write_out(&batch);
        batch.clear();
        std::thread::sleep(GATHER);
    }
}

fn write_out(lines: &[u8]) {
    if io::stdout().write_all(lines).is_err() {
        DROPPED.increment(lines.iter().filter(|byte| **byte == b'\n').count() as u64);
    }
}

fn rank(level: &tracing::Level) -> u8 {
    let level = match *level {
        tracing::Level::ERROR => Level::Error,
        tracing::Level::WARN => Level::Warn,
        tracing::Level::INFO => Level::Info,
        tracing::Level::DEBUG => Level::Debug,
        tracing::Level::TRACE => Level::Trace,
    };
    level as u8
}

/// The formatter hands over each event in one write.
struct Line;

impl Write for Line {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        submit(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
