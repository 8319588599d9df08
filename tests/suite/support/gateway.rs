//! The real binary, in a folder of its own and on free ports.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{Call, Reply, Value, eventually, json};

pub const CONTROL_TOKEN: &str = "a-control-token-for-tests";

/// A gateway's files and environment.
#[derive(Clone)]
pub struct Setup {
    upstream: String,
    folder: Arc<TempDir>,
    environment: Vec<(String, String)>,
    memory_cap: Option<u64>,
}

pub struct Gateway {
    pub setup: Setup,
    pub address: String,
    pub admin: String,
    pub control: String,
    pub decision: String,
    child: Mutex<Child>,
    lines: Arc<Mutex<Vec<String>>>,
    /// Held to stop reading the gateway's standard output.
    pub reading: Arc<tokio::sync::Mutex<()>>,
}

impl Setup {
    pub fn new(upstream: &str) -> Self {
        Self {
            upstream: upstream.into(),
            folder: Arc::new(TempDir::new().unwrap()),
            environment: Vec::new(),
            memory_cap: None,
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The file appears whole.
    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        std::fs::write(self.path(".new"), content).unwrap();
        std::fs::rename(self.path(".new"), self.path(name)).unwrap();
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// Has the kernel refuse the process more than this many MB of writable memory, touched or not.
    pub fn capped_at(self, megabytes: u64) -> Self {
        Self { memory_cap: Some(megabytes), ..self }
    }

    /// Writes `config.yaml`: `config`, and the listeners and upstream unless it has its own.
    pub fn configure(&self, config: &str) -> &Self {
        let usual = [
            "listen: 127.0.0.1:0".into(),
            format!("upstream: '{}'", self.upstream),
            "admin: {listen: '127.0.0.1:0'}".into(),
            format!("control: {{listen: '127.0.0.1:0', token: {CONTROL_TOKEN}}}"),
        ];
        let is_set = |line: &String| {
            config.lines().any(|own| own.starts_with(line.split_inclusive(':').next().unwrap()))
        };
        self.file(
            "config.yaml",
            usual
                .into_iter()
                .filter(|line| !is_set(line))
                .chain([config.into()])
                .collect::<Vec<_>>()
                .join("\n"),
        )
    }

    /// Runs a command to its end, and gives its exit code and all its output.
    pub async fn run(&self, arguments: &[&str]) -> (i32, String) {
        let mut command = self.command(arguments);
        let output = tokio::task::spawn_blocking(move || command.output()).await.unwrap().unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned(),
        )
    }

    pub async fn check(&self, config: &str) -> (i32, String) {
        self.configure(config).run(&["check", "--config", "config.yaml"]).await
    }

    /// Waits until the gateway is ready.
    pub async fn start(&self, config: &str) -> Gateway {
        let gateway = self.start_unready(config).await;
        gateway.ready().await;
        gateway
    }

    pub async fn start_unready(&self, config: &str) -> Gateway {
        self.configure(config).launch(&["serve", "--config", "config.yaml"]).await
    }

    pub async fn launch(&self, arguments: &[&str]) -> Gateway {
        let mut child = self.command(arguments).stdout(Stdio::piped()).spawn().unwrap();
        let (lines, reading) = (Arc::<Mutex<Vec<_>>>::default(), Arc::<tokio::sync::Mutex<()>>::default());
        let (output, collected, gate) =
            (BufReader::new(child.stdout.take().unwrap()), lines.clone(), reading.clone());
        std::thread::spawn(move || {
            for line in output.lines().map_while(Result::ok) {
                drop(gate.blocking_lock());
                collected.lock().unwrap().push(line);
            }
        });
        let (address, admin, control, decision) = Default::default();
        let mut gateway = Gateway {
            setup: self.clone(),
            address,
            admin,
            control,
            decision,
            child: Mutex::new(child),
            lines,
            reading,
        };
        let listening = gateway.logged("listening").await;
        // The same in both log formats.
        let field = |name: &str| {
            let fields = listening.replace('"', "").replace([',', '}'], " ");
            fields
                .split(' ')
                .find_map(|field| field.strip_prefix(name)?.strip_prefix([':', '=']))
                .unwrap_or_default()
                .to_owned()
        };
        gateway.decision = field("decision");
        (gateway.address, gateway.admin, gateway.control) =
            (field("listen"), field("admin"), field("control"));
        gateway
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let binary = &std::env::var("REFTOKEN_BIN").unwrap_or_else(|_| env!("CARGO_BIN_EXE_reftoken").into());
        let mut command = Command::new(if self.memory_cap.is_some() { "sh" } else { binary });
        if let Some(megabytes) = self.memory_cap {
            command.args(["-c", &format!("ulimit -d {} && exec \"$0\" \"$@\"", megabytes * 1000), binary]);
        }
        command
            .args(arguments)
            .current_dir(self.folder.path())
            .envs(self.environment.clone())
            .stdin(Stdio::null());
        command
    }
}

impl Gateway {
    pub fn call(&self, method: &str, target: &str) -> Call {
        Call::new(&self.address, method, target)
    }

    pub fn get(&self, target: &str) -> Call {
        self.call("GET", target)
    }

    pub fn post(&self, target: &str) -> Call {
        self.call("POST", target)
    }

    pub fn admin(&self, target: &str) -> Call {
        Call::new(&self.admin, "GET", target)
    }

    /// A GET with a null body, and otherwise a POST.
    pub fn control(&self, path: &str, body: Value) -> Call {
        let call =
            Call::new(&self.control, if body.is_null() { "GET" } else { "POST" }, &format!("/v1/{path}"))
                .bearer(CONTROL_TOKEN);
        if body.is_null() { call } else { call.body(body.to_string()) }
    }

    /// A command of the command line, pointed at this gateway's control API.
    pub async fn command(&self, arguments: &[&str]) -> (i32, String) {
        let url = format!("http://{}", self.control);
        self.setup
            .clone()
            .env("REFTOKEN_CONTROL_TOKEN", CONTROL_TOKEN)
            .run(&[arguments, &["--url", &url]].concat())
            .await
    }

    /// Gives the reference.
    pub async fn login(&self, real_token: &str) -> String {
        self.get("/login").reply("reftoken-set", real_token).await.reference()
    }

    pub async fn login_as(&self, subject: &str) -> String {
        self.login(&json!({ "sub": subject }).to_string()).await
    }

    pub async fn logout(&self, reference: &str) -> Reply {
        self.get("/logout").reference(reference).reply("reftoken-logout", "1").await
    }

    /// Whether the reference holds a session. Anything but a clear yes or no fails the test.
    pub async fn knows(&self, reference: &str) -> bool {
        let reply = self.get("/").reference(reference).await;
        let unknown = reply.outcome() == (401, "session_unknown")
            || reply.saw("reftoken-error") == Some("session_unknown");
        assert!(unknown || reply.real_token().is_some(), "{reply:?}");
        !unknown
    }

    pub async fn issue(&self, grant: Value) -> Reply {
        self.control("tokens", grant).await
    }

    pub fn refresh(&self, token: &str, more: &[(&str, &str)]) -> Call {
        self.post("/.reftoken/token")
            .form(&[&[("grant_type", "refresh_token"), ("refresh_token", token)], more].concat())
    }

    pub async fn ready(&self) {
        eventually("the gateway is ready", async || self.admin("/readyz").await.status == 200).await;
    }

    /// The value of a series, written as on the metrics page; 0 if it is not there.
    pub async fn metric(&self, series: &str) -> f64 {
        let page = self.admin("/metrics").await.text();
        page.lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
            .unwrap_or(0.0)
    }

    /// Changes the configuration, and gives whether the gateway took it.
    pub async fn reload(&self, config: &str) -> bool {
        let count = |text: &str| self.log().matches(text).count();
        let (taken, failed) = (count("configuration reloaded"), count("reload failed"));
        self.setup.configure(config);
        self.signal(Signal::HUP);
        eventually("a reload ends", async || {
            count("configuration reloaded") > taken || count("reload failed") > failed
        })
        .await;
        count("configuration reloaded") > taken
    }

    pub fn log(&self) -> String {
        self.lines.lock().unwrap().join("\n")
    }

    /// Waits for the first line that contains `text`.
    pub async fn logged(&self, text: &str) -> String {
        let find = || self.lines.lock().unwrap().iter().find(|line| line.contains(text)).cloned();
        eventually(&format!("the log says {text:?}"), async || {
            let exited = self.child.lock().unwrap().try_wait().unwrap();
            assert!(exited.is_none_or(|status| status.success()), "the gateway exited with {exited:?}");
            find().is_some()
        })
        .await;
        find().unwrap()
    }

    /// The access-log line of a request.
    pub async fn line_of(&self, reply: &Reply) -> Value {
        serde_json::from_str(&self.logged(reply.header("x-request-id").unwrap()).await).unwrap()
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child.lock().unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub async fn exit(&self) -> ExitStatus {
        let status = || self.child.lock().unwrap().try_wait().unwrap();
        eventually("the gateway exits", async || status().is_some()).await;
        status().unwrap()
    }

    /// The most resident memory that the process has had, in MB.
    pub fn peak_memory(&self) -> u64 {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.pid().as_raw_nonzero())).unwrap();
        let kib: u64 = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse().ok())
            .unwrap();
        kib * 1024 / 1_000_000
    }
}

/// As `kill -9` does.
impl Drop for Gateway {
    fn drop(&mut self) {
        if let Ok(child) = self.child.get_mut() {
            let _ = child.kill();
            let _ = child.wait();
        }
        if std::thread::panicking() {
            let lines = self.lines.lock().unwrap();
            lines[lines.len().saturating_sub(12)..].iter().for_each(|line| println!("gateway: {line:.400}"));
        }
    }
}
