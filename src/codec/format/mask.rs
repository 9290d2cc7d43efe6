//! The mutes and nulls of a segment. They are stored exactly, and the layers need not hold them.

use super::mute_lengths::{self, predicted};
use crate::Result;
use crate::array::live::{FADED, has_marks, live_peak};
use crate::array::next_run;
use crate::array::overlap;
use crate::codec::bytes::{Reader, Writer};
use crate::parallel::InParallel;
use std::ops::Range;

/// A mute may be lengthened over this many samples that have faded out.
const MAX_FADED: usize = 32;

/// Consecutive samples, counted in C order over the segment, that have one value.
struct ConstantRun {
    start: usize,
    len: usize,
    value: f32,
}

pub(crate) struct Mask {
    shape: [usize; 3],
    /// The number of zeros at the start of each trace, and the number at its end.
    mutes: [Vec<i32>; 2],
    runs: Vec<ConstantRun>,
}

/// The lengths of the mutes at the start and the end of a trace.
struct Ends {
    zeros: [usize; 2],
    /// The lengths if the mutes include the samples beside them that have faded out.
    faded: [usize; 2],
    /// Whether the trace has marks between its mutes.
    has_inner_marks: bool,
}

impl Ends {
    /// Measures a trace. A sample has faded out if it is `negligible`, and also far below the trace's peak or `faint`.
    fn of(stored: &[f32], marked: &[f32], negligible: f32, faint: f32) -> Self {
        let within = |limit: f32| {
            let is_within = |sample: &&f32| sample.abs() <= limit;
            [stored.iter().take_while(is_within).count(), stored.iter().rev().take_while(is_within).count()]
        };
        let zeros = within(0.0);
        let may_fade = has_marks(marked) && within(negligible) != zeros;
        Self {
            zeros,
            faded: if may_fade {
                within(negligible.min(faint.max(FADED * live_peak(marked))))
            } else {
                zeros
            },
            has_inner_marks: has_marks(marked.get(zeros[0]..marked.len() - zeros[1]).unwrap_or_default()),
        }
    }
}

impl Mask {
    /// Returns the mask of the samples of `stored` that are marked in `marked`, if the `live` traces have any.
    ///
    /// Modelled data fades into zeros at ragged times, which are costly to code. There a mute may be lengthened over
    /// samples of at most `negligible`.
    pub fn new(
        shape: [usize; 3],
        stored: &[f32],
        marked: &[f32],
        live: &[bool],
        negligible: f32,
        peak: f32,
    ) -> Option<Self> {
        let [_, ny, nt] = shape;
        let mut mask = Self { shape, mutes: Default::default(), runs: Vec::new() };
        // A segment may end before a trace has reached its peak.
        let faint = FADED * FADED * peak;
        let traces = stored.chunks(nt).zip(marked.chunks(nt)).in_parallel();
        let ends: Vec<Ends> = traces.map(|(stored, marked)| Ends::of(stored, marked, negligible, faint));
        for (n, Ends { zeros, faded, has_inner_marks }) in ends.into_iter().enumerate() {
            for ((mutes, zeros), faded) in mask.mutes.iter_mut().zip(zeros).zip(faded) {
                let cheapest = predicted(mutes, n, ny);
                let longest = faded.min(zeros + MAX_FADED);
                // A dead trace may have any mute.
                let fits = !live[n] || (zeros..=longest).contains(&(cheapest as usize));
                mutes.push(if fits {
                    cheapest
                } else if zeros == 0 {
                    0
                } else {
                    zeros.midpoint(longest) as i32
                });
            }
            if !has_inner_marks {
                continue;
            }
            let stored = &stored[n * nt..][..nt];
            let marked = &marked[n * nt..][..nt - zeros[1]];
            let mut from = zeros[0];
            while let Some(marks) = next_run(marked, from, f32::is_nan) {
                from = marks.end;
                let mut start = n * nt + marks.start;
                for equal in stored[marks].chunk_by(|a, b| a == b) {
                    mask.push(ConstantRun { start, len: equal.len(), value: equal[0] });
                    start += equal.len();
                }
            }
        }
        (!mask.runs.is_empty() || mask.mutes.iter().flatten().any(|&mute| mute != 0)).then_some(mask)
    }

    fn push(&mut self, next: ConstantRun) {
        match self.runs.last_mut() {
            Some(last) if last.start + last.len == next.start && last.value == next.value => {
                last.len += next.len
            }
            _ => self.runs.push(next),
        }
    }

    pub fn write(&self) -> Vec<u8> {
        let mut writer = Writer::default();
        for mutes in &self.mutes {
            mute_lengths::write(&mut writer, mutes, self.shape);
        }
        let mut list = Writer::default();
        let mut end = 0;
        for &ConstantRun { start, len, value } in &self.runs {
            list.number(start - end).number(len).float(value);
            end = start + len;
        }
        writer.number(list.0.len());
        if !list.0.is_empty() {
            writer.deflated(&list.0);
        }
        writer.finish()
    }

    pub fn read(reader: &mut Reader<'_>, shape: [usize; 3]) -> Result<Self> {
        // A run of one sample takes six bytes, and a longer one takes fewer for each sample.
        const MAX_BYTES: usize = 6;
        let [nx, ny, nt] = shape;
        let mut mask = Self {
            shape,
            mutes: [mute_lengths::read(reader, shape)?, mute_lengths::read(reader, shape)?],
            runs: Vec::new(),
        };
        let cells = nx * ny * nt;
        let len = reader.number(0..=MAX_BYTES * cells)?;
        let list = if len == 0 { Vec::new() } else { reader.deflated(len)? };
        let mut list = Reader(&list);
        let mut end = 0;
        while !list.0.is_empty() {
            let start = end + list.number(0..=cells - end)?;
            let len = list.number(1..=cells - start)?;
            mask.runs.push(ConstantRun { start, len, value: list.float(f32::MIN..=f32::MAX)? });
            end = start + len;
        }
        Ok(mask)
    }

    /// Returns the value of each run that is no mute.
    pub fn nulls(&self) -> impl Iterator<Item = f32> {
        self.runs.iter().map(|run| run.value).filter(|&value| value != 0.0)
    }

    pub fn memory_bytes(&self) -> usize {
        2 * size_of_val(&self.mutes[0][..]) + size_of_val(&self.runs[..])
    }

    /// Puts the mutes and nulls into `samples`, which are these `times` of the segment's trace `number`.
    pub fn apply(&self, number: usize, times: &Range<usize>, samples: &mut [f32]) {
        let nt = self.shape[2];
        let first = number * nt;
        let window = first + times.start..first + times.end;
        let mut fill = |range: Range<usize>, value: f32| {
            let common = overlap(&window, &range);
            samples
                .get_mut(common.start - window.start..common.end - window.start)
                .unwrap_or_default()
                .fill(value);
        };
        fill(first..first + self.mutes[0][number] as usize, 0.0);
        fill(first + nt - self.mutes[1][number] as usize..first + nt, 0.0);
        let before = self.runs.partition_point(|run| run.start + run.len <= window.start);
        for run in self.runs[before..].iter().take_while(|run| run.start < window.end) {
            fill(run.start..run.start + run.len, run.value);
        }
    }
}
