//! Generates the gRPC and JSON code. `protox` parses the `.proto` files, so the build does not need `protoc`.

use protox::prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let definitions = protox::compile(["rpc.proto", "lock.proto", "election.proto", "health.proto"], ["proto"])?;
    pbjson_build::Builder::new()
        .register_descriptors(&definitions.encode_to_vec())?
        .preserve_proto_field_names()
        .ignore_unknown_fields()
        .build(&[".etcdserverpb", ".mvccpb", ".authpb", ".v3lockpb", ".v3electionpb", ".grpc.health.v1"])?;
    tonic_prost_build::configure()
        .bytes(".")
        .build_transport(false)
        .build_server(false)
        .codec_path("crate::codec::LeanCodec")
        .compile_fds(definitions)?;
    Ok(())
}
