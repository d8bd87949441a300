//! Users and roles, beside etcd and with other people's tools.

#[macro_use]
mod pair;

mod differences;
mod differential;
mod gateway;
mod tools;
