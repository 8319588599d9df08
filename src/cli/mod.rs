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

use clap::{Parser, Subcommand};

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
    /// Run the gateway over TLS before a small built-in app
    Demo(demo::Arguments),
    /// Load a configuration and all that it names, and contact nothing
    Check {
        /// The configuration file
        #[arg(short, long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Show how the gateway would decide on a request, and change nothing
    Explain(explain::Arguments),
    /// Tell a running gateway to go unready and send its clients elsewhere, as a pre-stop hook
    Drain(drain::Arguments),
    /// Print the configuration for the proxy that `decision` names
    Snippet(snippet::Arguments),
    /// Print the configuration's JSON Schema
    Schema,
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
