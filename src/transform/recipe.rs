//! All that decides a plan's coefficients, and its form as bytes.

use crate::tiling::Settings;
use crate::{Error, Result, Sampling};

const MAGIC: &[u8; 6] = b"WPPLAN";
const VERSION: u16 = 1;
/// The samplings, indexed by their number in the bytes.
const SAMPLINGS: [Sampling; 2] = [Sampling::Rotated, Sampling::Grid];

#[derive(Clone, Debug)]
pub(super) struct Recipe {
    pub shape: [usize; 3],
    /// Its `scales` is always set, to the number that the plan has.
    pub settings: Settings,
    pub tolerance: f64,
    /// The ids of the boxes in ascending order, unless the plan has them all.
    pub chosen: Option<Vec<usize>>,
}

impl Recipe {
    /// Writes the magic, the version, little-endian words of 64 bits, and a CRC-32 of all that.
    pub fn write(&self) -> Vec<u8> {
        let Settings { sampling, scales, angular_resolution, .. } = self.settings;
        let sampling = SAMPLINGS.iter().position(|&known| known == sampling).unwrap_or(0);
        let [nx, ny, nt] = self.shape;
        let mut words = [nx, ny, nt, sampling, scales.unwrap_or(0)].map(|n| n as u64).to_vec();
        words.extend([angular_resolution, self.tolerance].map(f64::to_bits));
        words.extend(self.chosen.iter().flatten().map(|&id| id as u64));
        let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
        bytes.extend(words.into_iter().flat_map(u64::to_le_bytes));
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// Reads what [`Recipe::write`] wrote. The ranges of the settings are checked when the plan is built.
    pub fn read(bytes: &[u8]) -> Result<Self> {
        let damaged = || {
            Error::Damaged(
                "these bytes are not a plan's, or are damaged; get them from Plan::to_bytes".into(),
            )
        };
        let (body, checksum) = bytes.split_last_chunk().ok_or_else(damaged)?;
        let (version, tail) =
            body.strip_prefix(MAGIC).and_then(|tail| tail.split_first_chunk()).ok_or_else(damaged)?;
        if crc32fast::hash(body) != u32::from_le_bytes(*checksum) {
            return Err(damaged());
        }
        let found = u16::from_le_bytes(*version);
        if found > VERSION {
            return Err(Error::NewerFormat { found, known: VERSION });
        }
        let (words, []) = tail.as_chunks() else { return Err(damaged()) };
        let words: Vec<u64> = words.iter().copied().map(u64::from_le_bytes).collect();
        let &[nx, ny, nt, sampling, scales, angular_resolution, tolerance, ref ids @ ..] = &words[..] else {
            return Err(damaged());
        };
        if !ids.is_sorted() {
            return Err(damaged());
        }
        let number = |word: u64| usize::try_from(word).unwrap_or(usize::MAX);
        let settings = Settings {
            sampling: *SAMPLINGS.get(number(sampling)).ok_or_else(damaged)?,
            scales: Some(number(scales)),
            angular_resolution: f64::from_bits(angular_resolution),
            ..Settings::default()
        };
        Ok(Self {
            shape: [nx, ny, nt].map(number),
            settings,
            tolerance: f64::from_bits(tolerance),
            chosen: (!ids.is_empty()).then(|| ids.iter().copied().map(number).collect()),
        })
    }
}
