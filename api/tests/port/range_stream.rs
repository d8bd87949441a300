//! The RangeStream call, whose merged pages must equal the response of Range.

use epiraft_api::proto::{KvClient, RangeRequest, RangeResponse};
use kv::Command;
use prost::Message;
use tonic::{Code, Status};

use crate::member::{Kind, Member, with_member};
use crate::watches::write;

const KEYS: usize = 400;

/// Writes about 20 MB, which is more than a connection's buffers hold.
async fn fill(member: &Member, filler: u8) {
    write(member, (0..KEYS).map(|key| Command::put(format!("k{key:03}").into(), vec![filler; 50_000].into()))).await;
}

fn everything() -> RangeRequest {
    RangeRequest { key: "k".into(), range_end: "l".into(), ..Default::default() }
}

/// Streams a range, and runs `meanwhile` after the first page. Returns the pages merged into one response, and the
/// number of pages.
async fn merged(
    member: &Member,
    request: RangeRequest,
    meanwhile: impl Future<Output = ()>,
) -> Result<(RangeResponse, usize), Status> {
    let mut pages = KvClient::new(member.channel().await).range_stream(request).await?.into_inner();
    let (mut whole, mut count, mut meanwhile) = (RangeResponse::default(), 0, Some(meanwhile));
    while let Some(page) = pages.message().await? {
        assert!(whole.header.is_none() && whole.count == 0 && !whole.more, "only the last page has these");
        assert!(page.encoded_len() <= 1 << 20);
        whole.merge(&page.range_response.unwrap().encode_to_vec()[..]).unwrap();
        count += 1;
        if let Some(meanwhile) = meanwhile.take() {
            meanwhile.await;
        }
    }
    Ok((whole, count))
}

async fn range(member: &Member, request: RangeRequest) -> RangeResponse {
    let mut client = KvClient::new(member.channel().await).max_decoding_message_size(usize::MAX);
    client.range(request).await.unwrap().into_inner()
}

#[test]
fn the_pages_merge_into_the_answer_of_range() {
    with_member(Kind::Alone, async |member| {
        fill(member, 1).await;
        for (request, pages) in [
            (everything(), 20),
            (RangeRequest { limit: 20, ..everything() }, 1),
            (RangeRequest { limit: 21, sort_order: 1, ..everything() }, 2),
            (RangeRequest { limit: KEYS as i64, serializable: true, ..everything() }, 20),
            (RangeRequest { revision: 51, range_end: vec![0].into(), ..everything() }, 3),
            (RangeRequest { keys_only: true, ..everything() }, 1),
            (RangeRequest { count_only: true, limit: 3, ..everything() }, 1),
            (RangeRequest { key: "k007".into(), ..Default::default() }, 1),
            (RangeRequest { key: "absent".into(), ..Default::default() }, 1),
        ] {
            let streamed = merged(member, request.clone(), async {}).await.unwrap();
            assert!(streamed == (range(member, request.clone()).await, pages), "{} pages for {request:?}", streamed.1);
        }
        for (request, code) in [
            (RangeRequest { sort_order: 2, ..everything() }, Code::Unimplemented),
            (RangeRequest { sort_target: 3, ..everything() }, Code::Unimplemented),
            (RangeRequest { min_mod_revision: 3, ..everything() }, Code::Unimplemented),
            (RangeRequest { revision: 1000, ..everything() }, Code::OutOfRange),
            (RangeRequest::default(), Code::InvalidArgument),
        ] {
            assert_eq!(merged(member, request, async {}).await.unwrap_err().code(), code);
        }
    });
}

#[test]
fn later_writes_do_not_show_and_a_compaction_ends_the_stream() {
    with_member(Kind::Alone, async |member| {
        fill(member, 1).await;
        let before = range(member, everything()).await;
        assert!(merged(member, everything(), fill(member, 2)).await.unwrap().0 == before);

        let overtake = write(member, [Command::put("other".into(), "".into()), Command::Compact(2 * KEYS as i64 + 2)]);
        let error = merged(member, everything(), overtake).await.map(drop).unwrap_err();
        assert_eq!(error.message(), "etcdserver: mvcc: required revision has been compacted");
    });
}
