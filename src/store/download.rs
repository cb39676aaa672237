//! A download fetches one run of blocks on a thread of its own. Each block goes to the readers who
//! wait for it as soon as it has arrived and been checked.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;

use super::Blob;
use super::origin::read_exactly;
use super::pending::{Claim, Outcome};
use super::reuse::ReusePlan;
use crate::error::Failure;
use crate::remote::{Fault, MirrorFile};

/// Why blocks are downloaded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A reader waits for these blocks. The download may go on past them.
    Read(Range<u32>),
    /// A command is putting the package on disk, and waits for every block.
    Repair,
    /// The tables, a start-up profile, or what follows a sequential read.
    Expected,
    /// The predictor's guess.
    Predicted,
}

impl Purpose {
    /// Whether the download starts with nobody waiting for it.
    pub fn is_guess(&self) -> bool {
        matches!(self, Self::Expected | Self::Predicted)
    }

    fn is_ahead_of_readers(&self, block: u32) -> bool {
        match self {
            Self::Read(needed) => !needed.contains(&block),
            other => other.is_guess(),
        }
    }
}

/// Dropping it fails the blocks that have not arrived, so that no reader waits for ever.
pub struct Download {
    blob: Arc<Blob>,
    claim: Arc<Claim>,
}

impl Blob {
    /// Claims the first run of `blocks` that are not pending and for which `lacks` is true, as far as
    /// one request can fetch it.
    pub(super) fn claim(
        self: &Arc<Self>,
        blocks: Range<u32>,
        purpose: Purpose,
        lacks: impl Fn(u32) -> bool,
    ) -> Download {
        let claim = Claim::new(purpose);
        let is_claimable = |&block: &u32| self.pending(block).is_none() && lacks(block);
        let blocks = match self
            .reuse_plan()
            .and_then(|_| blocks.clone().find(is_claimable))
        {
            Some(first) => first..self.end_of_request(first..blocks.end),
            None => blocks,
        };
        self.add_first_run(&claim, blocks, lacks);
        Download {
            blob: self.clone(),
            claim,
        }
    }

    /// As [`Self::claim`], with a download for every run.
    pub(super) fn claim_all(
        self: &Arc<Self>,
        mut blocks: Range<u32>,
        purpose: Purpose,
        lacks: impl Fn(u32) -> bool,
    ) -> Vec<Download> {
        let next_run = || {
            let download = self.claim(blocks.clone(), purpose.clone(), &lacks);
            blocks.start = download.blocks().end;
            Some(download).filter(|download| !download.blocks().is_empty())
        };
        std::iter::from_fn(next_run).collect()
    }
}

impl Download {
    /// From the first to the last block that has not arrived.
    pub fn blocks(&self) -> Range<u32> {
        self.claim.blocks()
    }

    pub fn start(self) {
        if self.blocks().is_empty() {
            return;
        }
        let builder = thread::Builder::new().name("download".to_owned());
        if let Err(error) = builder.spawn(move || self.run()) {
            log::warn!("cannot start a download: {error}");
        }
    }

    fn run(self) {
        let origin = &self.blob.origin;
        let mut is_retry = false;
        let finished = origin.remote.attempt(&origin.path, |mirror| {
            if std::mem::replace(&mut is_retry, true) && !self.claim.is_awaited() {
                return Err(Fault::stop(io::Error::other("nobody waits for it")));
            }
            if let Some(plan) = self.blob.reuse_plan() {
                self.assemble_with_reuse(&plan, mirror)?;
            }
            self.receive(mirror)
        });
        if let Err(error) = finished {
            self.blob.note_download_failed();
            let outcome = match self.claim.is_awaited() {
                true => Outcome::Failed(error.into()),
                false => Outcome::Abandoned,
            };
            self.blob.finish_all(&self.claim, &outcome);
        }
    }

    /// Puts the blocks together from other versions on disk and at most one request. Those whose
    /// hashes do not match are left for [`Self::receive`].
    fn assemble_with_reuse(&self, plan: &ReusePlan, mirror: &MirrorFile) -> Result<(), Fault> {
        let (blob, blocks) = (&self.blob, self.blocks());
        let missing = blob.bytes_to_request(&blocks);
        let image_start = u64::from(blob.origin.header.data_offset);
        let mut body = None;
        for block in blocks {
            let Range { start, end } = blob.extent(block);
            let fetched = missing.start.clamp(start, end)..missing.end.clamp(start, end);
            let mut bytes = Vec::with_capacity((end - start) as usize);
            plan.append(start..fetched.start, &mut bytes);
            if !fetched.is_empty() {
                let request =
                    || mirror.range(image_start + missing.start..image_start + missing.end);
                let body = match &mut body {
                    Some(body) => body,
                    None => body.insert(request()?),
                };
                if body.is_whole() {
                    return Ok(());
                }
                bytes.extend(read_exactly(body, fetched.end - fetched.start)?);
            }
            plan.append(fetched.end..end, &mut bytes);
            self.accept(block, bytes, end - start - (fetched.end - fetched.start));
        }
        Ok(())
    }

    /// One try on one mirror, for the blocks that have not arrived yet.
    fn receive(&self, mirror: &MirrorFile) -> Result<(), Fault> {
        let (blob, blocks) = (&self.blob, self.blocks());
        if blocks.is_empty() {
            return Ok(());
        }
        let image_start = u64::from(blob.origin.header.data_offset);
        let bytes = blob.extent(blocks.start).start..blob.extent(blocks.end - 1).end;
        let body = mirror.range(image_start + bytes.start..image_start + bytes.end)?;
        if !body.is_whole() {
            return self.read_blocks(blocks, body);
        }
        // This server would send everything again for each request, so one pass takes all we lack.
        self.claim.forbid_abandoning();
        let mut rest = 0..blob.block_count();
        while let Some(run) =
            blob.add_first_run(&self.claim, rest.clone(), |b| blob.seems_absent(b))
        {
            rest.start = run.end;
        }
        let mut body = body.into_whole();
        io::copy(&mut body.by_ref().take(image_start), &mut io::sink())?;
        self.read_blocks(0..self.blocks().end, body)
    }

    /// Reads on past a wrong block, whose neighbours may be sound and have readers of their own.
    fn read_blocks(&self, blocks: Range<u32>, mut body: impl Read) -> Result<(), Fault> {
        for block in blocks {
            if self.blocks().is_empty() {
                break;
            }
            let bytes = read_exactly(&mut body, self.blob.block_len(block))?;
            self.accept(block, bytes, 0);
        }
        match self.blocks().next() {
            Some(block) => Err(Fault::wrong(format!(
                "block {block} does not match its signed hash"
            ))),
            None => Ok(()),
        }
    }

    /// Stores a block and gives it to its readers, if it is still wanted and its hash matches.
    /// `reused` of its bytes came from another version.
    fn accept(&self, block: u32, bytes: Vec<u8>, reused: u64) {
        let (blob, purpose) = (&self.blob, &self.claim.purpose);
        if !self.claim.contains(block) || !blob.matches(block, &bytes) {
            return;
        }
        blob.reused.fetch_add(reused, Ordering::Relaxed);
        if purpose.is_ahead_of_readers(block) && reused < blob.block_len(block) {
            blob.note_fetched_ahead(block);
        }
        let bytes = Arc::new(bytes);
        blob.keep(block, &bytes, *purpose == Purpose::Predicted);
        blob.finish(&self.claim, block, Outcome::Arrived(bytes));
        blob.note_link_has_room();
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        let outcome = Outcome::Failed(Failure::other("the download ended unexpectedly"));
        self.blob.finish_all(&self.claim, &outcome);
    }
}
