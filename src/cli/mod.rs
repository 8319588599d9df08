//! The command line.

mod control;
mod demo;
mod drain;
mod explain;
mod serve;
mod snippet;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::config::{self, Config, Origin, Problems};

/// A token gateway: clients hold opaque references, and your app gets the real tokens.
#[derive(Parser)]
#[command(name = "reftoken", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Serve(serve::Arguments),
    /// Run the gateway over TLS in front of a small built-in app
    Demo(demo::Arguments),
    /// Check a configuration and the files that it names, without any network call
    Check {
        /// The configuration file
        #[arg(short, long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Show why a request would pass or be refused, without changing anything
    Explain(explain::Arguments),
    /// Tell a running gateway to fail its readiness probe and send its clients elsewhere
    Drain(drain::Arguments),
    /// Print the configuration for a proxy that asks the gateway about each request
    Snippet(snippet::Arguments),
    /// Print the JSON Schema of the configuration file
    Schema,
    /// Print a script that completes reftoken's commands and flags in a shell
    Completions {
        /// The shell that is to run the script
        shell: clap_complete::Shell,
    },
    #[command(flatten)]
    Control(control::Command),
}

enum Failure {
    /// The configuration or the arguments are wrong: exit code 2.
    Usage(String),
    /// Exit code 1.
    Run(String),
    /// Exit code 1, and the output has said why.
    Reported,
}

pub fn run() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Serve(arguments) => serve::run(arguments),
        Command::Demo(arguments) => demo::run(&arguments),
        Command::Check { config } => check(config),
        Command::Drain(arguments) => drain::run(arguments),
        Command::Explain(arguments) => explain::run(arguments),
        Command::Snippet(arguments) => snippet::run(arguments),
        Command::Schema => print(&format!("{:#}", config::schema().as_value())),
        Command::Completions { shell } => completions(shell),
        Command::Control(command) => control::run(command),
    };
    let (code, message) = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Reported) => return ExitCode::FAILURE,
        Err(Failure::Usage(message)) => (2, message),
        Err(Failure::Run(message)) => (1, message),
    };
    eprintln!("{message}");
    ExitCode::from(code)
}

fn check(file: PathBuf) -> Result<(), Failure> {
    for warning in load(file.clone())?.warnings {
        eprintln!("{}: warning: {warning}", file.display());
    }
    print(&format!("{} is valid", file.display()))
}

fn completions(shell: clap_complete::Shell) -> Result<(), Failure> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "reftoken", &mut script);
    print(String::from_utf8_lossy(&script).trim_end())
}

fn load(file: PathBuf) -> Result<Config, Failure> {
    Ok(Origin { file: Some(file), overrides: Vec::new() }.load().0?)
}

/// A reader that has left, such as `head`, is no error.
fn print(text: &str) -> Result<(), Failure> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

impl From<Problems> for Failure {
    fn from(problems: Problems) -> Self {
        Self::Usage(problems.to_string())
    }
}

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Self::Run(message)
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Run(error.to_string())
    }
}
