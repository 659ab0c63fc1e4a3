//! Where settings come from. In order of precedence: a flag, a `FLOWSTEAD_*` variable, the TOML file, the default.

use std::path::{Path, PathBuf};

use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Args, Command, FromArgMatches, value_parser};
use tempfile::TempDir;
use tracing::level_filters::LevelFilter;

use crate::model::error::{Error, Result, listed};
use crate::model::settings::Settings;
use crate::model::text;

pub fn with_settings(command: Command) -> Command {
    let config = Arg::new("config").long("config").value_name("FILE").value_parser(value_parser!(PathBuf));
    let config = config.help("A TOML file with any of these settings, such as `data_dir = \"data\"`");
    let settings = Settings::augment_args(Command::new("settings"));
    command.args([&config].into_iter().chain(settings.get_arguments()).map(|arg| {
        let variable = format!("FLOWSTEAD_{}", arg.get_id().as_str().to_ascii_uppercase());
        arg.clone().env(variable).hide_env_values(true).help_heading("Settings")
    }))
}

/// The matches of the innermost subcommand.
pub fn innermost_matches(matches: &ArgMatches) -> &ArgMatches {
    matches.subcommand().map_or(matches, |(_, matches)| innermost_matches(matches))
}

/// Parses the command line, and parses it again with the file's values as defaults if it names a file.
pub fn parse(command: Command) -> Result<ArgMatches> {
    let matches = command.clone().get_matches_from(super::client::arguments());
    let Ok(Some(path)) = innermost_matches(&matches).try_get_one::<PathBuf>("config") else { return Ok(matches) };
    let values = read_file(path).map_err(|error| error.at(path.display()))?;
    let with_values = |command: Command| {
        values.iter().fold(command, |command, (key, value)| command.mut_arg(key, |arg| arg.default_value(value)))
    };
    Ok(match matches.subcommand_name() {
        Some(name) => command.mut_subcommand(name, with_values),
        None => with_values(command),
    }
    .get_matches_from(super::client::arguments()))
}

pub fn parsed<T: FromArgMatches>(matches: &ArgMatches) -> T {
    T::from_arg_matches(matches).unwrap_or_else(|error| error.exit())
}

pub fn temporary_directory() -> Result<TempDir> {
    let directory = tempfile::Builder::new().prefix("flowstead-").tempdir();
    directory.map_err(|error| Error::unavailable(format!("can't make a temporary directory: {error}")))
}

/// The settings of the server that `demo` or `dev` starts. Unless told otherwise the server logs only warnings, and
/// keeps its data in the returned temporary directory.
pub fn development_settings(matches: &ArgMatches) -> Result<(Settings, Option<TempDir>)> {
    let mut settings: Settings = parsed(matches);
    // A value from the configuration file also counts as a default, so the value is compared as well.
    let is_default = |setting| matches.value_source(setting) == Some(ValueSource::DefaultValue);
    if is_default("log_level") && settings.log_level == LevelFilter::INFO {
        settings.log_level = LevelFilter::WARN;
    }
    // A store in a variable or a file is meant for `serve`. Code under development must not replace what runs in that
    // cluster.
    if matches.value_source("store") != Some(ValueSource::CommandLine) {
        settings.store = None;
    }
    let is_temporary = is_default("data_dir") && settings.data_dir == Path::new("flowstead-data");
    let directory = is_temporary.then(temporary_directory).transpose()?;
    if let Some(directory) = &directory {
        settings.data_dir = directory.path().to_owned();
    }
    Ok((settings, directory))
}

fn read_file(path: &Path) -> Result<Vec<(String, String)>> {
    let bytes = std::fs::read(path).map_err(|error| Error::invalid(error.to_string()))?;
    let table: toml::Table =
        toml::from_str(&text::decode(&bytes)?).map_err(|error| Error::invalid(error.to_string()))?;
    let settings = Settings::augment_args(Command::new("settings").no_binary_name(true));
    let known: Vec<_> = settings.get_arguments().map(|arg| arg.get_id().as_str()).collect();
    let setting = |(key, value): (String, toml::Value)| {
        let key = key.replace('-', "_");
        if !known.contains(&key.as_str()) {
            return Err(Error::invalid(format!("unknown setting {key}; the settings are {}", listed(&known))));
        }
        let value = match value {
            toml::Value::String(text) => text,
            toml::Value::Integer(number) => number.to_string(),
            toml::Value::Boolean(flag) => flag.to_string(),
            other => {
                return Err(Error::invalid(format!(
                    "{key} must be a string, an integer or a boolean, not a {}",
                    other.type_str()
                )));
            }
        };
        if let Err(error) = settings.clone().try_get_matches_from([format!("--{}={value}", key.replace('_', "-"))]) {
            let cause = std::error::Error::source(&error).map_or_else(|| error.kind().to_string(), ToString::to_string);
            return Err(Error::invalid(format!("{key} can't be {value:?}: {cause}")));
        }
        Ok((key, value))
    };
    table.into_iter().map(setting).collect()
}
