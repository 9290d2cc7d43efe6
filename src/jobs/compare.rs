//! How far one volume is from another.

use crate::array::extremes;
use crate::array::live::{has_marks, mark};
use crate::array::nulls::{MISSING, NullSearch};
use crate::array::signal::{Moments, SignalEnergy};
use crate::array::{Comparison, PIECE, Region, any, flat, flat_mut, hull, whole};
use crate::formats::Source;
use crate::formats::geometry::{Geometry, Key};
use crate::parallel::InParallel;
use crate::runtime::Monitor;
use crate::runtime::pipeline;
use crate::runtime::platform::temp_dir;
use crate::volume::{Content, Staged};
use crate::{Error, Result, Volume};
use ndarray::{Array3, Axis};

/// A second volume, read in the order of the first one's lines.
pub(crate) struct Matched {
    source: Staged,
    /// The second volume's index for each of the first one's, along both axes, unless they are the same.
    indices: Option<[Vec<usize>; 2]>,
}

/// Returns the index in `theirs` of each line of `ours`, along each axis, if both have the same line numbers.
fn matching_indices(ours: &Geometry, theirs: &Geometry) -> Option<[Vec<usize>; 2]> {
    // Numbers run one way or the other along an axis.
    let along_axis = |(a, b): (&Key, &Key)| {
        let len = a.values.len();
        let reversed = a.values != b.values;
        (!reversed || a.values.iter().eq(b.values.iter().rev()))
            .then(|| (0..len).map(|n| if reversed { len - 1 - n } else { n }).collect())
    };
    let mut axes: Vec<Vec<usize>> =
        ours.keys.iter().zip(&theirs.keys).map(along_axis).collect::<Option<_>>()?;
    let columns = axes.pop().filter(|_| ours.keys.len() == theirs.keys.len())?;
    let mut rows = vec![0];
    for axis in axes {
        rows = rows
            .iter()
            .flat_map(|row| axis.iter().map(move |index| (row, index)))
            .map(|(row, index)| row * axis.len() + index)
            .collect();
    }
    Some([rows, columns])
}

impl Matched {
    /// Matches the traces of `other` with those of `volume`: by their numbers, or else by their indices, with a
    /// warning. `other` is staged if its order differs, or if the caller asks for that because it makes many small
    /// reads.
    pub fn new(volume: &Volume, other: &Volume, staged: bool) -> Result<Self> {
        if volume.shape() != other.shape() {
            return Err(Error::WrongShape { expected: volume.dims(), found: other.dims() });
        }
        let numbered = |volume| {
            Ok::<_, Error>(
                Source::headers(volume)?
                    .map(|headers| &headers.geometry)
                    .filter(|geometry| !geometry.keys.is_empty()),
            )
        };
        let mut indices = None;
        if let (Some(ours), Some(theirs)) = (numbered(volume)?, numbered(other)?) {
            indices = matching_indices(ours, theirs);
            if indices.is_none() {
                let [ours, theirs] = [ours, theirs]
                    .map(|geometry| geometry.keys.iter().map(Key::range).collect::<Vec<_>>().join(", "));
                volume.warn(format!(
                    "the lines differ ({ours} against {theirs}); traces are compared by their places"
                ));
            }
        }
        let indices = indices.filter(|indices| !indices.iter().all(|axis| axis.is_sorted()));
        let source = if staged || indices.is_some() {
            other.staged(&temp_dir(), &volume.runtime)?
        } else {
            other.unstaged()
        };
        Ok(Self { source, indices })
    }

    /// Returns the second volume's cell for a cell of the first.
    pub fn cell(&self, [x, y]: [usize; 2]) -> [usize; 2] {
        self.indices.as_ref().map_or([x, y], |[rows, columns]| [rows[x], columns[y]])
    }
}

impl Source for Matched {
    fn shape(&self) -> [usize; 3] {
        self.source.shape()
    }

    fn read(&self, region @ [xs, ys, times]: &Region) -> Result<Array3<f32>> {
        let Some([rows, columns]) = &self.indices else { return self.source.read(region) };
        let columns = &columns[ys.clone()];
        let mut cube = Array3::zeros([xs.len(), ys.len(), times.len()]);
        for (mut line, &x) in cube.axis_chunks_iter_mut(Axis(0), 1).zip(&rows[xs.clone()]) {
            let mut stored =
                self.source.read(&[x..x + 1, hull(columns.iter().map(|&y| y..y + 1)), times.clone()])?;
            if !columns.is_sorted() {
                stored.invert_axis(Axis(1));
            }
            line.assign(&stored);
        }
        Ok(cube)
    }
}

impl Volume {
    /// Measures how far `other` is from this volume, on the samples that are data.
    ///
    /// Traces are matched by their line numbers if both have the same. If those differ, or the
    /// delays or the intervals do, [`Volume::warnings`] says so.
    pub fn compare(&self, other: &Self) -> Result<Comparison> {
        // Segments of other sizes would each be decoded many times over.
        let segments_differ =
            self.is_compressed() && other.is_compressed() && self.chunk_edges() != other.chunk_edges();
        let matched = Matched::new(self, other, segments_differ)?;
        let mut content = Content::of(self, &self.runtime)?;
        let theirs = Content::of(other, &self.runtime)?;
        let both_have_headers = self.headers()?.is_some() && other.headers()?.is_some();
        if both_have_headers {
            self.warn_of_times(other, [&content, &theirs], &matched)?;
        }
        let weights_differ = content.weights_differ || theirs.weights_differ;
        if weights_differ && !both_have_headers {
            self.warn("only one of the two has trace weights (byte 169), so the samples are compared as they are stored".into());
        }
        let ours = self.unstaged();
        // A .wpk file is read in its own segments.
        let leader = if other.is_compressed() && !matched.source.is_copy() { &matched.source } else { &ours };
        let mut monitor = self.runtime.monitor.clone();
        let mut total = content.find_nulls(self.options.null, |content, search| {
            let mut comparer = BlockComparer {
                cut_traces: Vec::new(),
                energy: SignalEnergy::default(),
                contents: [content, &theirs],
                matched: &matched,
                weighted: weights_differ && both_have_headers,
            };
            let mut total = Comparison::default();
            let read = |block: &Region| Ok([ours.read(block)?, matched.read(block)?]);
            let add = |block: &Region, cubes: [Array3<f32>; 2], _: &Monitor| {
                total = total.and(comparer.compare(search, block, cubes));
                Ok(())
            };
            pipeline(
                leader.blocks(&whole(self.shape()), &self.runtime, 4)?,
                &monitor,
                read,
                add,
                |_, ()| Ok(()),
            )?;
            monitor = monitor.part(1.0, 1.0);
            Ok(Comparison { energy: comparer.energy.value(), ..total })
        })?;
        // Samples that are equal as `f32` may still differ in their stored words.
        let [our_format, their_format] = [self, other].map(Source::word_format);
        let may_hide_errors = total.max_error == 0.0 && (self.has_rounded() || other.has_rounded());
        if may_hide_errors && matched.indices.is_none() {
            for block in leader.blocks(&whole(self.shape()), &self.runtime, 6)? {
                monitor.report(1.0)?;
                for (&a, b) in self.read_words(&block)?.iter().zip(other.read_words(&block)?) {
                    // Only words of one format show a difference that doubles would round away.
                    let distance = (our_format.value(a) - their_format.value(b)).abs();
                    total.add_error(if our_format == their_format {
                        our_format.distance(a, b)
                    } else {
                        distance
                    });
                }
            }
        }
        Content::warn_of_nulls(self, &content.nulls, self.options.null);
        if total.others_changed {
            self.warn("dead or auxiliary traces, or nulls, differ between the two; they are left out of the figures".into());
        }
        Ok(total)
    }

    fn warn_of_times(&self, other: &Self, [ours, theirs]: [&Content; 2], matched: &Matched) -> Result<()> {
        if let (Some(a), Some(b)) = (self.interval()?, other.interval()?)
            && a != b
        {
            self.warn(format!(
                "the sample intervals differ ({} against {} ms); samples are compared by their places",
                a / 1000.0,
                b / 1000.0
            ));
        }
        let [nx, ny, _] = if ours.is_plain() && theirs.is_plain() { [1; 3] } else { self.shape() };
        let mut labels = ndarray::indices([nx, ny])
            .into_iter()
            .map(|cell| [ours.label(cell.into()), theirs.label(matched.cell(cell.into()))]);
        if let Some([a, b]) =
            labels.find(|[a, b]| a.role.is_seismic() && b.role.is_seismic() && a.delay != b.delay)
        {
            self.warn(format!(
                "the delays differ ({} against {} ms); samples are compared by their places",
                a.delay, b.delay
            ));
        }
        Ok(())
    }
}

/// Compares blocks of two volumes on the samples that are data in both.
struct BlockComparer<'a> {
    contents: [&'a Content; 2],
    matched: &'a Matched,
    weighted: bool,
    /// The earlier pieces of the traces of the last block, if blocks cut them.
    cut_traces: Vec<Moments>,
    energy: SignalEnergy,
}

impl BlockComparer<'_> {
    /// Compares one block. Mutes are included, since a sample that is not zero there is an error.
    fn compare(
        &mut self,
        search: &mut NullSearch,
        block: &Region,
        [mut ours, mut theirs]: [Array3<f32>; 2],
    ) -> Comparison {
        let [content, their_content] = self.contents;
        let mut others_changed = false;
        for ((cell, a), b) in
            Content::traces(block, &mut ours).zip(flat_mut(&mut theirs).chunks_mut(block[2].len()))
        {
            let labels = [content.label(cell), their_content.label(self.matched.cell(cell))];
            if labels.iter().any(|label| label.role.is_dead_or_auxiliary()) {
                others_changed |= a != b;
                a.fill(f32::NAN);
                continue;
            }
            search.add(a, extremes(a));
            for &null in &content.nulls {
                for (a, b) in a.iter_mut().zip(&*b).filter(|(a, _)| **a == null) {
                    others_changed |= *b != null;
                    *a = f32::NAN;
                }
            }
            // What Python gives as NaN or masked is never data, in either volume.
            if any(b, |sample| sample == MISSING) {
                for (a, _) in a.iter_mut().zip(&*b).filter(|(a, b)| **b == MISSING && !a.is_nan()) {
                    others_changed |= *a != MISSING;
                    *a = f32::NAN;
                }
            }
            if self.weighted {
                for (trace, label) in [a, b].into_iter().zip(labels) {
                    let gain = content.gain(label);
                    for sample in trace {
                        *sample *= gain;
                    }
                }
            }
        }
        Comparison { others_changed, ..self.add_traces(block, ours, &theirs) }
    }

    /// Compares the traces of a block, and adds their signal. Blocks that cut the same traces come one after another.
    fn add_traces(&mut self, block: &Region, mut ours: Array3<f32>, theirs: &Array3<f32>) -> Comparison {
        let nt = block[2].len();
        let compare = |(ours, theirs): (&mut [f32], &[f32])| {
            let (comparison, moments) = Comparison::with_moments(ours, theirs);
            // Mutes are no signal. Few traces have any, so the moments are seldom taken again.
            mark(ours, &[]);
            (comparison, if has_marks(ours) { Moments::of(ours) } else { moments })
        };
        let pairs = flat_mut(&mut ours).chunks_mut(nt).zip(flat(theirs).chunks(nt));
        let traces = pairs.in_parallel().at_least(PIECE / nt + 1).map(compare);
        if block[2].start == 0 {
            self.cut_traces = vec![Moments::default(); traces.len()];
        }
        let mut total = Comparison::default();
        for (trace, (comparison, piece)) in self.cut_traces.iter_mut().zip(traces) {
            self.energy = self.energy.and(trace.extend(piece));
            total = total.and(comparison);
        }
        total
    }
}
