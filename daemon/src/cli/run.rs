//! `epiraft run`: reads the config file, applies the flags that override it, and runs the member.

use std::path::PathBuf;

use protocol::{Level, Mode};
use tracing_subscriber::filter::Targets;

use crate::config::Config;
use crate::member::{self, NeedsOperator, holds_member_data, logging};

#[derive(clap::Args)]
pub struct Arguments {
    /// The member's config file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Use this data folder instead of the config file's `data_dir`
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Use this replication mode instead of the config file's `mode`
    #[arg(long, ignore_case = true, value_parser = crate::cli::mode_parser())]
    mode: Option<Mode>,
    /// Keep the cluster from rising above this feature level; overrides the config file's `max_feature_level`
    #[arg(long, env = "EPIRAFT_MAX_FEATURE_LEVEL", value_name = "LEVEL", value_parser = clap::value_parser!(u16).range(1..))]
    max_feature_level: Option<u16>,
    /// What to log: error, warn, info, debug or trace, with optional levels per module, as in `info,epiraft_net=debug`
    #[arg(long, env = "EPIRAFT_LOG", value_name = "FILTER", default_value = "info")]
    log: Targets,
    /// The log format: json is one object a line, and journal has a priority and no time [default: journal under
    /// systemd, else text]
    #[arg(long, env = "EPIRAFT_LOG_FORMAT", value_name = "FORMAT", ignore_case = true)]
    log_format: Option<logging::Format>,
    /// Stop when standard input closes, so that the member cannot outlive the program that started it
    #[arg(long)]
    stop_with_stdin: bool,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    member::abort_on_panic();
    let logging = logging::start(arguments.log, arguments.log_format);
    let mut config = Config::load(&arguments.config)?;
    if let Some(given) = arguments.data_dir {
        let configured = std::mem::replace(&mut config.data_dir, given.clone());
        // The configured folder has data and --data-dir has none, so refuse to start. Most likely the operator restored
        // a backup, and forgot to move its data to --data-dir.
        if holds_member_data(&configured)? && !holds_member_data(&given)? {
            let (configured, given) = (configured.display(), given.display());
            let message = format!(
                "{configured} holds this member's data, but --data-dir names {given}, which holds none. Move the \
                 files there, or delete them if the member should start empty"
            );
            return Err(NeedsOperator(message).into());
        }
    }
    config.settings.mode = arguments.mode.unwrap_or(config.settings.mode);
    config.max_level = arguments.max_feature_level.map_or(config.max_level, Level);
    member::run(config, arguments.stop_with_stdin, logging)
}
