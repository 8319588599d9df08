//! `reftoken sessions`, `keys` and `backup`: the control API from a terminal.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use http::Method;
use serde_json::{Value, json};

use super::{Failure, print};
use crate::rejection::with_causes;

const URL_VARIABLE: &str = "REFTOKEN_CONTROL_URL";
const TOKEN_VARIABLE: &str = "REFTOKEN_CONTROL_TOKEN";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create, list or revoke sessions, API keys and refresh families
    Sessions {
        #[command(subcommand)]
        action: Sessions,
        #[command(flatten)]
        target: Target,
    },
    /// Show or change the keys with which the gateway signs its tokens
    Keys {
        #[command(subcommand)]
        action: Keys,
        #[command(flatten)]
        target: Target,
    },
    /// Copy the SQLite store of a running gateway
    Backup {
        /// The file to create, which must not exist yet, or - for standard output
        output: PathBuf,
        #[command(flatten)]
        target: Target,
    },
}

#[derive(clap::Subcommand)]
pub enum Sessions {
    /// Create a session or an API key, and print the secret that its client sends; it is shown only once
    Create {
        /// What the app gets with each request, like {"sub":"ann"}; - reads it from standard input
        #[arg(long, value_name = "TOKEN")]
        real_token: String,
        /// The session rule, which is an entry under `sessions` [default: the only session rule]
        #[arg(long)]
        rule: Option<String>,
        /// The user whose session it is [default: the real token's `sub`]
        #[arg(long)]
        subject: Option<String>,
        /// A name to show in listings
        #[arg(long)]
        name: Option<String>,
        /// The session's lifetime, like 90d [default: the rule's `ttl`]
        #[arg(long)]
        ttl: Option<String>,
    },
    /// List the sessions of a user or a client, or the API keys of a session rule, newest first
    #[command(group = clap::ArgGroup::new("whose").args(["subject", "client_id", "rule"]).required(true).multiple(true))]
    List {
        /// List only the sessions of this session rule; for API keys, this flag alone is enough
        #[arg(long)]
        rule: Option<String>,
        /// List the sessions of this user
        #[arg(long, conflicts_with = "client_id")]
        subject: Option<String>,
        /// List the sessions of this OAuth client
        #[arg(long)]
        client_id: Option<String>,
        /// List only the sessions created at or after this time (RFC 3339 in UTC, or Unix seconds)
        #[arg(long, value_name = "TIME")]
        since: Option<String>,
        /// List only the sessions created before this time (RFC 3339 in UTC, or Unix seconds)
        #[arg(long, value_name = "TIME")]
        before: Option<String>,
    },
    /// End one session, or all the sessions of a user or a client
    #[command(group = clap::ArgGroup::new("which").args(["subject", "client_id", "id"]).required(true))]
    Revoke {
        /// End all of this user's sessions, API keys, refresh families and one-time links
        #[arg(long)]
        subject: Option<String>,
        /// End all the sessions, API keys and refresh families of this OAuth client
        #[arg(long)]
        client_id: Option<String>,
        /// End the one entry that has this id in `sessions list`
        #[arg(long)]
        id: Option<String>,
    },
}

#[derive(clap::Subcommand)]
pub enum Keys {
    /// List the signing keys
    List,
    /// Make and publish a passive key, which signs nothing until you promote it
    Add,
    /// Make a key the one that signs
    Promote(Kid),
    /// Stop signing with a key, and keep it published
    Demote(Kid),
    /// Delete a passive key; the tokens that it signed stop verifying
    Retire(Kid),
}

#[derive(clap::Args)]
pub struct Kid {
    /// The id of the key, as `keys list` shows it
    #[arg(allow_hyphen_values = true)]
    kid: String,
}

#[derive(clap::Args)]
pub struct Target {
    /// The configuration file with the control API's address and token; without it, set
    /// REFTOKEN_CONTROL_TOKEN
    #[arg(short, long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The URL of the control API [default: `control.listen` in --config; without --config,
    /// $REFTOKEN_CONTROL_URL or else http://127.0.0.1:8402]
    #[arg(long, global = true)]
    url: Option<String>,
    /// Print JSON instead of text
    #[arg(long, global = true)]
    json: bool,
}

struct Client {
    http: reqwest::Client,
    base: String,
    token: String,
}

pub fn run(command: Command) -> Result<(), Failure> {
    let (Command::Sessions { target, .. } | Command::Keys { target, .. } | Command::Backup { target, .. }) =
        &command;
    let (client, as_json) = (Client::new(target)?, target.json);
    crate::server::runtime(1)?.block_on(async {
        let (answer, text) = match command {
            Command::Sessions { action, .. } => sessions(&client, action).await?,
            Command::Keys { action, .. } => keys(&client, action).await?,
            Command::Backup { output, .. } if output == Path::new("-") => {
                return client.download(&mut std::io::stdout()).await.map(drop);
            }
            Command::Backup { output, .. } => backup(&client, &output).await?,
        };
        print(&if as_json { format!("{answer:#}") } else { text })
    })
}

async fn sessions(client: &Client, action: Sessions) -> Result<(Value, String), Failure> {
    match action {
        Sessions::Create { real_token, rule, subject, name, ttl } => {
            let real_token = if real_token == "-" {
                std::io::read_to_string(std::io::stdin())?.trim().to_owned()
            } else {
                real_token
            };
            // An object that is spread over several lines must still fit a header.
            let object = serde_json::from_str(&real_token)
                .ok()
                .filter(|value: &Value| value.is_object() && real_token.contains('\n'));
            let fields = json!({ "real_token": object.unwrap_or(real_token.into()), "rule": rule, "subject": subject, "name": name, "ttl": ttl });
            let answer = client.call(Method::POST, "sessions", Some(fields)).await?;
            let text = cell(&answer["reference"]);
            Ok((answer, text))
        }
        Sessions::Revoke { subject, client_id, id } => {
            let answer = client
                .call(
                    Method::POST,
                    "revocations",
                    Some(json!({ "subject": subject, "client_id": client_id, "id": id })),
                )
                .await?;
            let text = format!("revoked {}", answer["revoked"]);
            Ok((answer, text))
        }
        Sessions::List { rule, subject, client_id, since, before } => {
            let (mut all, mut cursor) = (Vec::new(), None);
            loop {
                let filters = [
                    ("subject", &subject),
                    ("client_id", &client_id),
                    ("rule", &rule),
                    ("since", &since),
                    ("before", &before),
                    ("cursor", &cursor),
                ];
                let given = filters.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
                let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish();
                let page = client.call(Method::GET, &format!("sessions?{query}"), None).await?;
                all.extend(page["sessions"].as_array().into_iter().flatten().cloned());
                cursor = page["next"].as_str().map(str::to_owned);
                if cursor.is_none() {
                    let text = table(
                        &all,
                        &[
                            "id",
                            "kind",
                            "subject",
                            "client_id",
                            "created_at",
                            "expires_at",
                            "rule",
                            "name",
                            "last_used_at",
                        ],
                    );
                    return Ok((json!({ "sessions": all }), text));
                }
            }
        }
    }
}

async fn keys(client: &Client, action: Keys) -> Result<(Value, String), Failure> {
    let on_key = |Kid { kid }, verb| {
        (
            Method::POST,
            format!("keys/{}/{verb}", form_urlencoded::byte_serialize(kid.as_bytes()).collect::<String>()),
        )
    };
    let (method, path) = match action {
        Keys::List => (Method::GET, "keys".into()),
        Keys::Add => (Method::POST, "keys".into()),
        Keys::Promote(kid) => on_key(kid, "promote"),
        Keys::Demote(kid) => on_key(kid, "demote"),
        Keys::Retire(kid) => on_key(kid, "retire"),
    };
    let answer = client.call(method, &path, None).await?;
    let text = answer["keys"].as_array().map_or_else(
        || cell(&answer["kid"]),
        |keys| table(keys, &["kid", "state", "algorithm", "created_at"]),
    );
    Ok((answer, text))
}

/// The file appears whole or not at all, and never in place of another.
async fn backup(client: &Client, output: &Path) -> Result<(Value, String), Failure> {
    let failed = |error: std::io::Error| format!("cannot write {}: {error}", output.display());
    let mut file =
        tempfile::NamedTempFile::new_in(output.parent().unwrap_or(Path::new("."))).map_err(failed)?;
    let bytes = client.download(&mut file).await?;
    file.as_file().sync_all().map_err(failed)?;
    file.persist_noclobber(output).map_err(|refused| failed(refused.error))?;
    Ok((
        json!({ "file": output.to_string_lossy(), "bytes": bytes }),
        format!("wrote {bytes} bytes to {}", output.display()),
    ))
}

impl Client {
    fn new(target: &Target) -> Result<Self, Failure> {
        let (address, token) = match target.config.clone().map(super::load).transpose()? {
            Some(config) => {
                let mut control = config.control.ok_or_else(|| {
                    Failure::Usage("the configuration has no `control` section; add one".into())
                })?;
                if control.listen.ip().is_unspecified() {
                    control.listen.set_ip(IpAddr::V4(Ipv4Addr::LOCALHOST));
                }
                (control.listen.to_string(), String::from_utf8_lossy(control.token.expose()).into_owned())
            }
            None => {
                let token = std::env::var(TOKEN_VARIABLE)
                    .map_err(|_| Failure::Usage(format!("give --config FILE, or set {TOKEN_VARIABLE}")))?;
                ("127.0.0.1:8402".into(), token)
            }
        };
        // A variable left over from another gateway must not outrank the file that was named.
        let from_environment =
            || std::env::var(URL_VARIABLE).ok().filter(|url| target.config.is_none() && !url.is_empty());
        let base = (target.url.clone().or_else(from_environment))
            .map_or_else(|| format!("http://{address}"), |url| url.trim_end_matches('/').to_owned());
        let builder = reqwest::Client::builder()
            .no_proxy()
            .connect_timeout(Duration::from_secs(5))
            .read_timeout(Duration::from_secs(600));
        let builder = if base.starts_with("https:") { builder } else { builder.tls_certs_only([]) };
        Ok(Self { http: builder.build().map_err(unreachable)?, base, token })
    }

    async fn call(&self, method: Method, path: &str, body: Option<Value>) -> Result<Value, Failure> {
        self.send(method, path, body).await?.json().await.map_err(unreachable)
    }

    async fn download(&self, output: &mut impl Write) -> Result<usize, Failure> {
        let (mut response, mut bytes) = (self.send(Method::GET, "backup", None).await?, 0);
        while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
            output.write_all(&chunk)?;
            bytes += chunk.len();
        }
        Ok(output.flush().map(|()| bytes)?)
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<reqwest::Response, Failure> {
        let request = self.http.request(method, format!("{}/v1/{path}", self.base)).bearer_auth(&self.token);
        let response =
            body.iter().fold(request, reqwest::RequestBuilder::json).send().await.map_err(unreachable)?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let problem: Value = response.json().await.unwrap_or_default();
        Err(Failure::Run(format!("{status}: {}: {}", cell(&problem["code"]), cell(&problem["detail"]))))
    }
}

fn unreachable(error: reqwest::Error) -> Failure {
    Failure::Run(format!("the control API gave no answer: {}", with_causes(&error)))
}

fn table(rows: &[Value], columns: &[&str]) -> String {
    let heading = columns.iter().map(|column| column.to_uppercase()).collect();
    let cells: Vec<Vec<_>> = std::iter::once(heading)
        .chain(rows.iter().map(|row| columns.iter().map(|column| cell(&row[column])).collect()))
        .collect();
    let widths: Vec<_> = (0..columns.len())
        .map(|at| cells.iter().map(|row| row[at].chars().count()).max().unwrap_or(0))
        .collect();
    let line = |row: &Vec<String>| {
        row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect::<Vec<_>>().join("  ")
    };
    cells.iter().map(|row| line(row).trim_end().to_owned()).collect::<Vec<_>>().join("\n")
}

/// A subject is a user's text, and must not steer the terminal.
fn cell(value: &Value) -> String {
    let escaped = |c: char| if c.is_control() { c.escape_default().collect() } else { c.to_string() };
    value.as_str().map_or_else(|| "-".into(), |text| text.chars().map(escaped).collect())
}
