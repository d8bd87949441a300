//! Tests of the built binary as real processes. They form one test binary, because each binary must be linked.

#[path = "../harness/mod.rs"]
mod harness;

mod alarms;
mod backup;
mod certificate_chains;
mod certificate_files;
mod certificates;
mod command_line;
mod connections;
mod crashes;
mod damage;
mod damaged_values;
mod dev;
mod disk_faults;
mod draining;
mod etcd_answers;
mod etcd_series;
mod etcd_tools;
mod every_call;
mod fixtures;
mod founding;
mod greedy_clients;
mod identity;
mod key_commands;
mod leadership;
mod lock_command;
mod logins;
mod membership;
mod memory_budget;
mod operations;
mod ports;
mod recovery;
mod revocation;
mod revoked_permissions;
mod rollback;
mod serving;
mod status;
mod streams;
mod tokens;
mod user_commands;
mod value_migration;
mod values_on_disk;
