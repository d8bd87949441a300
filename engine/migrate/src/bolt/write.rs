//! Writes a new bbolt file sequentially, without seeking. Each tree is built from its leaves up.

use std::io::{self, Write};

use super::*;

const PAGE_BYTES: usize = 4096;
const FREE_LIST_PAGE: u64 = 2;

/// The root page and the count of pages. The meta pages at the start of the file need both numbers, which are known
/// only at the end. So the file is written twice: first to `io::sink` to find the numbers, and then for real.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Layout {
    root: u64,
    pages: u64,
}

impl Layout {
    pub fn bytes(self) -> u64 {
        self.pages * PAGE_BYTES as u64
    }
}

type Pair = (Vec<u8>, Vec<u8>);

pub struct Writer<W> {
    output: W,
    next_page: u64,
    buckets: Vec<Pair>,
}

impl<W: Write> Writer<W> {
    pub fn new(output: W, layout: Layout) -> io::Result<Self> {
        let mut writer = Self { output, next_page: 0, buckets: Vec::new() };
        for transaction in 0..2 {
            let mut meta = [MAGIC, VERSION, PAGE_BYTES as u32, 0].map(u32::to_le_bytes).concat();
            meta.extend(
                [layout.root, 0, FREE_LIST_PAGE, layout.pages, transaction].map(u64::to_le_bytes).as_flattened(),
            );
            meta.extend(checksum(&meta).to_le_bytes());
            writer.page(META, 0, &meta)?;
        }
        writer.page(FREE_LIST, 0, &[])?;
        Ok(writer)
    }

    /// Writes a bucket. The pairs must be sorted by key.
    pub fn bucket(&mut self, name: &str, pairs: impl IntoIterator<Item = Pair>) -> io::Result<()> {
        let root = self.tree(pairs, 0)?;
        self.buckets.push((name.into(), [root, 0].map(u64::to_le_bytes).concat()));
        Ok(())
    }

    /// Writes the tree of buckets, and returns the file's layout.
    pub fn finish(mut self) -> io::Result<Layout> {
        let mut buckets = std::mem::take(&mut self.buckets);
        buckets.sort();
        Ok(Layout { root: self.tree(buckets, IS_BUCKET)?, pages: self.next_page })
    }

    /// Writes a B+ tree of the sorted pairs, and returns its root page.
    fn tree(&mut self, pairs: impl IntoIterator<Item = Pair>, flags: u32) -> io::Result<u64> {
        let (mut level, mut leaf, mut bytes) = (Vec::new(), Vec::new(), HEADER_BYTES);
        for pair in pairs {
            let more = ELEMENT_BYTES + pair.0.len() + pair.1.len();
            // Start a new leaf if the pair does not fit into the current leaf's last page. A leaf has several pages if
            // its first pair is larger than one page.
            if !leaf.is_empty() && bytes + more > bytes.next_multiple_of(PAGE_BYTES) {
                level.push(self.leaf(std::mem::take(&mut leaf), flags)?);
                bytes = HEADER_BYTES;
            }
            leaf.push(pair);
            bytes += more;
        }
        level.push(self.leaf(leaf, flags)?);
        while level.len() > 1 {
            let longest = level.iter().map(|(key, _)| key.len()).max().unwrap_or(0);
            let branches = level.len().div_ceil(((PAGE_BYTES - HEADER_BYTES) / (ELEMENT_BYTES + longest)).max(3));
            // Divide the children evenly, because bbolt asserts that each branch has at least two.
            let share = |branch: usize| &level[level.len() * branch / branches..level.len() * (branch + 1) / branches];
            level = (0..branches).map(|branch| self.branch(share(branch))).collect::<io::Result<_>>()?;
        }
        Ok(level[0].1)
    }

    /// Writes one leaf, and returns its first key and its page number.
    fn leaf(&mut self, pairs: Vec<Pair>, flags: u32) -> io::Result<(Vec<u8>, u64)> {
        let (mut elements, mut data) = (Vec::new(), Vec::new());
        for (position, (key, value)) in pairs.iter().enumerate() {
            let distance = (pairs.len() - position) * ELEMENT_BYTES + data.len();
            elements.extend(
                [flags, distance as u32, key.len() as u32, value.len() as u32].map(u32::to_le_bytes).as_flattened(),
            );
            data.extend_from_slice(key);
            data.extend_from_slice(value);
        }
        let page = self.page(LEAF, pairs.len(), &[elements, data].concat())?;
        Ok((pairs.into_iter().next().unwrap_or_default().0, page))
    }

    fn branch(&mut self, children: &[(Vec<u8>, u64)]) -> io::Result<(Vec<u8>, u64)> {
        let (mut elements, mut data) = (Vec::new(), Vec::new());
        for (position, (key, page)) in children.iter().enumerate() {
            let distance = (children.len() - position) * ELEMENT_BYTES + data.len();
            elements.extend([distance as u32, key.len() as u32].map(u32::to_le_bytes).as_flattened());
            elements.extend(page.to_le_bytes());
            data.extend_from_slice(key);
        }
        Ok((children[0].0.clone(), self.page(BRANCH, children.len(), &[elements, data].concat())?))
    }

    fn page(&mut self, kind: u16, count: usize, body: &[u8]) -> io::Result<u64> {
        let (position, pages) = (self.next_page, (HEADER_BYTES + body.len()).div_ceil(PAGE_BYTES));
        self.output.write_all(&position.to_le_bytes())?;
        self.output.write_all([kind, count as u16].map(u16::to_le_bytes).as_flattened())?;
        self.output.write_all(&(pages as u32 - 1).to_le_bytes())?;
        self.output.write_all(body)?;
        self.output.write_all(&[0; PAGE_BYTES][..pages * PAGE_BYTES - HEADER_BYTES - body.len()])?;
        self.next_page += pages as u64;
        Ok(position)
    }
}
