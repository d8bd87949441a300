//! Attaches an auth token to every call on a client's channel.

use bytes::Bytes;
use tonic::client::GrpcService;
use tonic::codegen::{Body, StdError};
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic::{Request, Status};

/// A channel that adds an auth token to each of its calls.
pub type TokenChannel = InterceptedService<Channel, Token>;

/// A channel that the generated clients can use: either a plain [`Channel`] or a [`TokenChannel`], which adds a token.
pub trait Transport:
    GrpcService<tonic::body::Body, ResponseBody: Body<Data = Bytes, Error: Into<StdError> + Send> + Send + 'static>
{
}

impl Transport for Channel {}
impl Transport for TokenChannel {}

/// An auth token from a login. The default value holds no token, and adds nothing to calls. `Debug` does not show the
/// token's text.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Token(Option<AsciiMetadataValue>);

impl Token {
    pub fn new(text: &str) -> Result<Self, Status> {
        let mut value: AsciiMetadataValue = text.parse().map_err(|_| Status::internal("the token is malformed"))?;
        value.set_sensitive(true);
        Ok(Self(Some(value)))
    }

    /// Wraps `channel` so that each call on it carries this token.
    pub fn on(&self, channel: Channel) -> TokenChannel {
        InterceptedService::new(channel, self.clone())
    }
}

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(token) = &self.0 {
            request.metadata_mut().insert("token", token.clone());
        }
        Ok(request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_sent_and_never_shown() {
        let mut token = Token::new("secret.1").unwrap();
        assert_eq!(token.call(Request::new(())).unwrap().metadata().get("token").unwrap(), "secret.1");
        assert!(!format!("{token:?}").contains("secret"));
        assert!(Token::new("two\nlines").is_err());
    }
}
