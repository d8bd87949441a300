//! Reads the buckets of an untrusted bbolt file. No page is read twice and no byte is returned twice, so time and
//! memory are bounded by the file's size.

use std::collections::BTreeMap;
use std::io::{Read, Seek, SeekFrom};

use super::*;
use crate::{Error, damaged};

/// Where a bucket's content is: in a tree with the given root page, or in one inline leaf.
pub enum Bucket {
    Tree(u64),
    Inline(Vec<u8>),
}

pub struct Reader<R> {
    input: R,
    page_bytes: u64,
    root: u64,
    /// For each page, whether it has been reached. Reaching a page twice means that the file is damaged.
    is_visited: Vec<bool>,
}

/// Reads the little-endian number of `N` bytes at `offset`.
fn number<const N: usize>(bytes: &[u8], offset: usize) -> Result<u64, Error> {
    let field: &[u8; N] =
        bytes.get(offset..).and_then(<[u8]>::first_chunk).ok_or_else(|| damaged("a page is too short"))?;
    Ok(field.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

struct Meta {
    page_bytes: u64,
    root: u64,
    pages: u64,
    transaction: u64,
}

impl Meta {
    /// Reads the meta page at `offset`, and fails if it is damaged. bbolt would fall back to the other meta page, which
    /// can silently drop the last transaction.
    fn read(input: &mut (impl Read + Seek), offset: u64, size: u64) -> Result<Self, Error> {
        let mut page = [0; HEADER_BYTES + META_BYTES + 8];
        let needed = offset + page.len() as u64;
        if size < needed {
            return Err(Error::Cut { found: size, needed });
        }
        input.seek(SeekFrom::Start(offset))?;
        input.read_exact(&mut page)?;
        let meta = &page[HEADER_BYTES..];
        if !is_database(&page) || number::<8>(meta, META_BYTES)? != checksum(&meta[..META_BYTES]) {
            return Err(damaged("a meta page fails its checksum"));
        }
        let (version, page_bytes) = (number::<4>(meta, 4)?, number::<4>(meta, 8)?);
        if version != u64::from(VERSION) || !(512..=1 << 20).contains(&page_bytes) {
            return Err(damaged(format_args!("it claims bbolt's format {version}, with pages of {page_bytes} bytes")));
        }
        let [root, pages, transaction] = [number::<8>(meta, 16)?, number::<8>(meta, 40)?, number::<8>(meta, 48)?];
        Ok(Self { page_bytes, root, pages, transaction })
    }
}

/// A callback for each element of a leaf. It gets whether the element is a bucket, its key, and its value.
type Visitor<'a> = dyn FnMut(bool, &[u8], &[u8]) -> Result<(), Error> + 'a;

impl<R: Read + Seek> Reader<R> {
    /// Opens the database that takes up the first `size` bytes of `input`.
    pub fn new(mut input: R, size: u64) -> Result<Self, Error> {
        let first = Meta::read(&mut input, 0, size)?;
        let second = Meta::read(&mut input, first.page_bytes, size)?;
        let Meta { page_bytes, root, pages, .. } = if second.transaction > first.transaction { second } else { first };
        let needed = pages.saturating_mul(page_bytes).max(size.next_multiple_of(page_bytes));
        if size < needed {
            return Err(Error::Cut { found: size, needed });
        }
        Ok(Self { input, page_bytes, root, is_visited: (0..pages).map(|page| page < 2).collect() })
    }

    /// Returns the top-level buckets by name. Call it only once, because no page may be read twice.
    pub fn buckets(&mut self) -> Result<BTreeMap<Vec<u8>, Bucket>, Error> {
        let mut buckets = BTreeMap::new();
        self.walk(Bucket::Tree(self.root), &mut |is_bucket, name, value| {
            let bucket = match (number::<8>(value, 0)?, value.get(BUCKET_BYTES..).filter(|_| is_bucket)) {
                (_, None) => return Err(damaged("its root holds something other than a bucket")),
                (0, Some(leaf)) => Bucket::Inline(leaf.to_vec()),
                (root, Some(_)) => Bucket::Tree(root),
            };
            buckets.insert(name.to_vec(), bucket);
            Ok(())
        })?;
        Ok(buckets)
    }

    /// Calls `visitor` with each key and value of the bucket, in key order.
    pub fn each(
        &mut self,
        bucket: Bucket,
        mut visitor: impl FnMut(&[u8], &[u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.walk(bucket, &mut |is_bucket, key, value| match is_bucket {
            true => Err(damaged("a bucket holds another bucket, which etcd never writes")),
            false => visitor(key, value),
        })
    }

    fn walk(&mut self, bucket: Bucket, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        let mut last_key = Vec::new();
        let mut pending = match bucket {
            Bucket::Inline(leaf) => return visit_leaf(&leaf, &mut last_key, visitor),
            Bucket::Tree(root) => vec![self.visit_once(root)?],
        };
        let mut page = Vec::new();
        while let Some(page_id) = pending.pop() {
            self.read_page(page_id, &mut page)?;
            if number::<2>(&page, 8)? != u64::from(BRANCH) {
                visit_leaf(&page, &mut last_key, visitor)?;
                continue;
            }
            for element in (0..element_count(&page, 0)?).rev() {
                pending.push(self.visit_once(number::<8>(&page, HEADER_BYTES + element * ELEMENT_BYTES + 8)?)?);
            }
        }
        Ok(())
    }

    /// Marks a page as reached, and returns its number. It fails if the page was reached before or lies outside the
    /// file.
    fn visit_once(&mut self, page: u64) -> Result<u64, Error> {
        let is_visited = usize::try_from(page).ok().and_then(|page| self.is_visited.get_mut(page));
        match is_visited.map(|is_visited| std::mem::replace(is_visited, true)) {
            Some(false) => Ok(page),
            Some(true) => Err(damaged(format_args!("page {page} is used twice, as in a cycle"))),
            None => Err(damaged(format_args!("it points to page {page}, which is beyond its end"))),
        }
    }

    fn read_page(&mut self, page_id: u64, page: &mut Vec<u8>) -> Result<(), Error> {
        let one = self.page_bytes as usize;
        page.resize(one, 0);
        self.input.seek(SeekFrom::Start(page_id * self.page_bytes))?;
        self.input.read_exact(page)?;
        if number::<8>(page, 0)? != page_id {
            return Err(damaged(format_args!("page {page_id} has been overwritten")));
        }
        let more = number::<4>(page, 12)?;
        (page_id + 1..=page_id + more).try_for_each(|next| self.visit_once(next).map(drop))?;
        page.resize(one * (1 + more as usize), 0);
        Ok(self.input.read_exact(&mut page[one..])?)
    }
}

/// Returns the number of elements that a page's header claims, after checking that number. `offset` is the position,
/// within an element, of the field that holds the distance from the element to its key.
///
/// bbolt packs keys and values directly after the elements, and leaves the rest of the page zero. The distance from the
/// first element to its key must therefore equal the size of all elements.
fn element_count(page: &[u8], offset: usize) -> Result<usize, Error> {
    let count = number::<2>(page, 10)? as usize;
    let distance = if page.len() > HEADER_BYTES { number::<4>(page, HEADER_BYTES + offset)? as usize } else { 0 };
    if distance == count * ELEMENT_BYTES { Ok(count) } else { Err(damaged("a page miscounts its elements")) }
}

fn visit_leaf(page: &[u8], last_key: &mut Vec<u8>, visitor: &mut Visitor<'_>) -> Result<(), Error> {
    if number::<2>(page, 8)? != u64::from(LEAF) {
        return Err(damaged("a page of a tree is neither a branch nor a leaf"));
    }
    let count = element_count(page, 4)?;
    let mut start = HEADER_BYTES + count * ELEMENT_BYTES;
    for element in (0..count).map(|element| HEADER_BYTES + element * ELEMENT_BYTES) {
        let field = |nth: usize| number::<4>(page, element + 4 * nth).map(|number| number as usize);
        let (flags, distance, key_bytes, value_bytes) = (field(0)?, field(1)?, field(2)?, field(3)?);
        let pair = page.get(start..start + key_bytes + value_bytes).filter(|_| element + distance == start);
        let (key, value) = pair.ok_or_else(|| damaged("the elements of a leaf do not fit it"))?.split_at(key_bytes);
        if key <= &last_key[..] {
            return Err(damaged("the keys of a bucket are out of order"));
        }
        key.clone_into(last_key);
        visitor(flags & IS_BUCKET as usize != 0, key, value)?;
        start += key_bytes + value_bytes;
    }
    Ok(())
}
