//! Tests of the built binary as real processes. They form one test binary, because each binary must be linked.

#[path = "../harness/mod.rs"]
mod harness;

mod alarms;
mod backup;
mod certificate_files;
mod certificates;
mod chains;
mod command_line;
mod connections;
mod crashes;
mod damage;
mod dev;
mod disk_faults;
mod draining;
mod etcd_answers;
mod etcd_series;
mod every_call;
mod expectations;
mod fixtures;
mod founding;
mod history;
mod identity;
mod key_commands;
mod leadership;
mod lock_command;
mod logins;
mod lost_rights;
mod membership;
mod neighbours;
mod operations;
mod ports;
mod recovery;
mod revocation;
mod rollback;
mod serving;
mod session;
mod status;
mod streams;
mod tokens;
mod user_commands;
mod watchers;
