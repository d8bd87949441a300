//! Manages users and roles, and makes calls as a user, through the JSON API.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::*;

pub const DENIED: &str = "etcdserver: permission denied";
pub const NO_USER: &str = "etcdserver: user name is empty";
pub const BAD_TOKEN: &str = "etcdserver: invalid auth token";
pub const BAD_LOGIN: &str = "etcdserver: authentication failed, invalid user ID or password";

pub fn password(user: &str) -> String {
    format!("{user}-sesame")
}

pub fn base64(text: &str) -> String {
    STANDARD.encode(text)
}

/// Returns the `key` and `range_end` fields, in base64, that select all keys with `prefix`.
fn prefixed(prefix: &'static str) -> (String, String) {
    let keys = kv::KeyRange::prefix(prefix.into());
    (STANDARD.encode(keys.start), STANDARD.encode(keys.end))
}

/// A JSON client of one member. Its `token` is empty if it has not logged in.
#[derive(Clone)]
pub struct Login {
    pub endpoint: String,
    pub token: String,
}

impl Login {
    pub fn none(cluster: &Cluster, member: usize) -> Self {
        Self { endpoint: cluster.endpoint(member), token: String::new() }
    }

    /// Returns a client that uses the same token at another member.
    pub fn at(&self, cluster: &Cluster, member: usize) -> Self {
        Self { endpoint: cluster.endpoint(member), token: self.token.clone() }
    }

    /// Posts to `/v3/{route}`. Returns the first JSON line of the response, or the text of the error.
    pub fn post(&self, route: &str, body: Value) -> Result<Value, String> {
        let Self { endpoint, token } = self;
        let line = (|| {
            let (mut stream, body) = (TcpStream::connect(endpoint)?, body.to_string());
            stream.set_read_timeout(Some(DEADLINE))?;
            let login = if token.is_empty() { String::new() } else { format!("Authorization: {token}\r\n") };
            let head = format!("POST /v3/{route} HTTP/1.0\r\n{login}Content-Length: {}", body.len());
            stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes())?;
            let lines = std::io::BufRead::lines(std::io::BufReader::new(stream));
            lines.skip_while(|line| line.as_ref().is_ok_and(|line| !line.is_empty())).nth(1).transpose()
        })();
        let answer: Value =
            serde_json::from_str(&line.map_err(|error| error.to_string())?.ok_or("no answer")?).unwrap();
        match answer["message"].as_str().or(answer["error"]["message"].as_str()) {
            Some(error) => Err(error.to_owned()),
            None => Ok(answer),
        }
    }

    /// Wraps `message` in a gRPC request that carries the token.
    pub fn request<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        request.metadata_mut().insert("token", self.token.parse().unwrap());
        request
    }

    pub fn with_password(&self, user: &str, password: &str) -> Result<Self, String> {
        let answer = self.post("auth/authenticate", json!({ "name": user, "password": password }))?;
        Ok(Self { endpoint: self.endpoint.clone(), token: answer["token"].as_str().unwrap().to_owned() })
    }

    pub fn as_user(&self, user: &str) -> Self {
        self.with_password(user, &password(user)).unwrap()
    }

    /// Adds root, turns auth on, and logs in as root.
    pub async fn enable(cluster: &Cluster, member: usize) -> Self {
        until("the level rises", async || cluster.metric(member, "epiraft_feature_level") >= Some(3.0)).await;
        let anyone = Self::none(cluster, member);
        anyone.add_user("root");
        anyone.post("auth/enable", json!({})).unwrap();
        anyone.as_user("root")
    }

    /// Adds a user, and grants it a new role of the same name.
    pub fn add_user(&self, user: &str) {
        self.post("auth/user/add", json!({ "name": user, "password": password(user) })).unwrap();
        self.post("auth/role/add", json!({ "name": user })).unwrap();
        self.post("auth/user/grant", json!({ "user": user, "role": user })).unwrap();
    }

    /// Lets a role read and write under a prefix.
    pub fn grant(&self, role: &str, prefix: &'static str) {
        let (key, range_end) = prefixed(prefix);
        let perm = json!({ "permType": "READWRITE", "key": key, "range_end": range_end });
        self.post("auth/role/grant", json!({ "name": role, "perm": perm })).unwrap();
    }

    pub fn revoke(&self, role: &str, prefix: &'static str) {
        let (key, range_end) = prefixed(prefix);
        self.post("auth/role/revoke", json!({ "role": role, "key": key, "range_end": range_end })).unwrap();
    }

    pub fn put(&self, key: &str) -> Result<(), String> {
        self.put_leased(key, 0)
    }

    pub fn put_leased(&self, key: &str, lease: i64) -> Result<(), String> {
        self.post("kv/put", json!({ "key": base64(key), "value": base64("value"), "lease": lease })).map(drop)
    }

    /// Returns whether the key exists, using a linearizable read.
    pub fn has(&self, key: &str) -> Result<bool, String> {
        Ok(self.post("kv/range", json!({ "key": base64(key) }))?["count"] == "1")
    }
}
