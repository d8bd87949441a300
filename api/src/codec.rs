//! The protobuf codec that the generated gRPC clients use.

use std::marker::PhantomData;

use prost::Message;
use tonic::codec::{BufferSettings, Codec};
use tonic_prost::{ProstDecoder, ProstEncoder};

/// The initial size of a call's buffer, which grows as needed.
const FIRST_BUFFER_BYTES: usize = 512;
/// A client's request stream hands its encoded messages to HTTP/2 once they add up to this many bytes.
const FLUSH_AFTER_BYTES: usize = 32 * 1024;

/// Like tonic's codec, but with small initial buffers. tonic's own allocates two buffers of 8 KiB for every call.
#[derive(Default)]
pub(crate) struct LeanCodec<Sent, Received>(PhantomData<(Sent, Received)>);

impl<Sent: Message + 'static, Received: Message + Default + 'static> Codec for LeanCodec<Sent, Received> {
    type Encode = Sent;
    type Decode = Received;
    type Encoder = ProstEncoder<Sent>;
    type Decoder = ProstDecoder<Received>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::new(BufferSettings::new(FIRST_BUFFER_BYTES, FLUSH_AFTER_BYTES))
    }

    fn decoder(&mut self) -> Self::Decoder {
        ProstDecoder::new(BufferSettings::new(FIRST_BUFFER_BYTES, FLUSH_AFTER_BYTES))
    }
}
