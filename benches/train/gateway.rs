//! The gateway under training, as a child process.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpStream;

use crate::Result;
use crate::client::Address;
use crate::issuer::{AUDIENCE, ISSUER, Issuer};

pub struct Gateway {
    pub address: Address,
    process: Child,
    folder: TempDir,
}

impl Gateway {
    /// Adds to `config` what every set-up has.
    pub async fn start(binary: &Path, mut config: Value, uses_tls: bool, issuer: &Issuer) -> Result<Self> {
        let (folder, [socket, admin]) = (tempfile::tempdir()?, free_ports()?);
        let write = |name, text: String| fs::write(folder.path().join(name), text);
        let mut address = Address { socket, certificate: None };
        if uses_tls {
            let pair = rcgen::generate_simple_self_signed(["localhost".to_owned()])?;
            write("tls.crt", pair.cert.pem())?;
            write("tls.key", pair.signing_key.serialize_pem())?;
            config["tls"] = json!({ "cert": "tls.crt", "key": "tls.key" });
            address.certificate = Some(pair.cert.der().clone());
        }
        write("keys.json", issuer.key_set().to_string())?;
        let idp = &mut config["issuers"]["idp"];
        (idp["issuer"], idp["audiences"], idp["jwks_file"]) =
            (ISSUER.into(), [AUDIENCE].into(), "keys.json".into());
        (config["listen"], config["admin"]) = (json!(socket), json!({ "listen": admin }));
        config["sessions"] = json!({ "user": {} });
        config["routes"] = json!([
            { "path": "/login", "auth": "optional" },
            { "path": "/assets", "auth": "none" },
            { "path": "/cart", "require": { "scopes": ["cart:write"] } },
            { "path": "/search", "rate_limit": { "requests": 100_000, "per": "1s", "by": "subject" } },
            { "path": "/feed", "rate_limit": { "requests": 100_000, "per": "1s", "by": "address" } },
        ]);
        write("reftoken.yaml", config.to_string())?;

        let process = Command::new(binary)
            .args(["serve", "--config"])
            .arg(folder.path().join("reftoken.yaml"))
            .stdout(File::create(folder.path().join("log"))?)
            .spawn()?;
        let mut gateway = Self { address, process, folder };
        while TcpStream::connect(socket).await.is_err() {
            if let Some(status) = gateway.process.try_wait()? {
                return Err(format!("the gateway did not start ({status})").into());
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(gateway)
    }

    /// The gateway writes its profile only if it exits in good order.
    pub fn stop(mut self) -> Result<()> {
        kill_process(Pid::from_child(&self.process), Signal::TERM)?;
        let status = self.process.wait()?;
        if status.success() {
            return Ok(());
        }
        let log = fs::read_to_string(self.folder.path().join("log"))?;
        Err(format!("the gateway failed ({status}): {}", log.lines().last().unwrap_or_default()).into())
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.process.kill();
    }
}

fn free_ports() -> Result<[SocketAddr; 2]> {
    let (one, other) = (TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?);
    Ok([one.local_addr()?, other.local_addr()?])
}
