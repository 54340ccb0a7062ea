//! `zonecut trace`: one resolution with an empty cache, on the code that the server runs.

mod view;

use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use zonecut_io::Io;
use zonecut_resolver::trace::Trace;
use zonecut_resolver::{Request, run_control};
use zonecut_streams::Outbound;
use zonecut_wire::{Name, Question, Rtype};
use zonecut_worker::{Mailbox, Worker};

use crate::config::Config;
use crate::{Result, daemon};

#[derive(clap::Args)]
pub struct Arguments {
    /// A domain name, or an address to look up in reverse
    name: String,
    /// A by default, or PTR for an address
    #[arg(value_name = "TYPE")]
    rtype: Option<Rtype>,
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print the same as one JSON object
    #[arg(long)]
    json: bool,
    /// Also show the work that the answer does not wait for
    #[arg(long)]
    background: bool,
}

fn question(arguments: &Arguments) -> Result<Question> {
    let reverse = arguments.name.parse().ok().map(|address| match address {
        IpAddr::V4(v4) => v4.octets().iter().rev().map(|byte| format!("{byte}.")).collect::<String>() + "in-addr.arpa",
        IpAddr::V6(v6) => {
            v6.octets().iter().rev().map(|byte| format!("{:x}.{:x}.", byte & 15, byte >> 4)).collect::<String>()
                + "ip6.arpa"
        }
    });
    let rtype = arguments.rtype.unwrap_or(if reverse.is_some() { Rtype::PTR } else { Rtype::A });
    let name = reverse.as_ref().unwrap_or(&arguments.name);
    Ok(Question { name: name.parse::<Name>().map_err(|error| format!("{name:?} is no domain name: {error}"))?, rtype })
}

/// Fails, without an error of its own, if the resolution does.
pub fn run(arguments: &Arguments) -> Result<ExitCode> {
    let (question, config) = (question(arguments)?, Config::load(arguments.config.as_deref())?);
    let io = Io::new(daemon::choose_backend(config.fixed.io)?, Vec::new(), Vec::new())?;
    let worker = Worker::new(daemon::commons_for(&config), Mailbox::new()?, Outbound::start(config.roots.clone())?, io);
    let (trace, resolver, asked) = (Trace::default(), worker.resolver.clone(), question.clone());
    let request = Request { trace: Some(trace.clone()), ..Request::default() };
    worker.spawn(run_control(resolver.clone()));
    let outcome = worker.run(async move { resolver.resolve(&asked, request).await })?;
    let report = view::Report::new(&question, &trace.nodes(), &outcome, arguments.background);
    crate::print(&if arguments.json { serde_json::to_string_pretty(&report)? } else { report.to_text() })?;
    Ok(if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
