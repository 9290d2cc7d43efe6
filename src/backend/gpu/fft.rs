//! FFTs along one axis: in one pass through workgroup memory, or in several if the lines are too long.

use super::chirp::padded_len;
use super::device::pool::Buffer;
use super::device::session::{Commands, flat, rows_of};
use super::records::{ChirpParams, FftJob, LineFftParams, LineLayout, LongFftParams, words};
use super::shader::{MAX_RADIX, POINTS, SCHEMES, Scheme, Shader};
use crate::Result;
use crate::fft::{Span, is_fast, radices};
use crate::runtime::meter::Stage;
use bytemuck::{Zeroable, bytes_of};

/// A workgroup takes at least this many strided lines, so that it reads whole sectors of 32 bytes.
const LEAST_WIDTH: usize = 4;
/// With room for more, it takes whole cache lines of 128 bytes.
const CACHE_LINE: usize = 16;

/// The radices of `stages` stages, at most `largest`, that take a line of `len` in the fewest butterflies.
fn even_radices(len: usize, stages: usize, largest: usize) -> Option<Vec<usize>> {
    if stages == 0 {
        return (len == 1).then(Vec::new);
    }
    let splits = (1..=largest)
        .filter(|&radix| len.is_multiple_of(radix))
        .filter_map(|radix| Some([vec![radix], even_radices(len / radix, stages - 1, radix)?].concat()));
    splits.min_by_key(|radices| radices.iter().map(|radix| len / radix).sum::<usize>())
}

/// The FFT of the middle axis of an array `[outer][len][inner]`.
#[derive(Clone, Copy)]
pub(super) struct AxisFft<'a> {
    pub outer: usize,
    pub len: usize,
    pub inner: usize,
    /// What the input and the output hold of each line.
    pub spans: [Span; 2],
    /// The distance between a line's entries in the input and the output; at least `inner`.
    pub pitches: [usize; 2],
    /// Bluestein's table, if the length is not fast.
    pub chirp: Option<&'a Buffer>,
}

/// One dispatch over the lines of an axis.
struct Pass<'a> {
    shader: Shader,
    /// What this pass alone reads and writes.
    lines: AxisFft<'a>,
    /// Whether it conjugates on the way in, and on the way out. Doing both makes the inverse.
    flips: [bool; 2],
    /// For a long FFT, the product of the earlier radices. For a chirp, where its factors start.
    done: usize,
    operations: u64,
}

impl<'a> AxisFft<'a> {
    pub fn new(outer: usize, len: usize, inner: usize) -> Self {
        Self { outer, len, inner, spans: [Span::whole(len); 2], pitches: [inner; 2], chirp: None }
    }

    pub fn with_spans(self, from: Span, to: Span) -> Self {
        Self { spans: [from, to], ..self }
    }

    /// The same transform with input and output exchanged.
    pub fn reversed(self) -> Self {
        Self { spans: [self.spans[1], self.spans[0]], pitches: [self.pitches[1], self.pitches[0]], ..self }
    }

    /// Its job for one pass by `scheme`, if that can do it. The array starts at `offset`.
    pub fn job(&self, scheme: Scheme, offset: usize) -> Option<FftJob> {
        let room = POINTS / self.len;
        if room < self.inner.min(LEAST_WIDTH) {
            return None;
        }
        let radices = even_radices(self.len, scheme.stages, scheme.largest)?;
        let width = if self.inner > 1 && room > CACHE_LINE { room / CACHE_LINE * CACHE_LINE } else { room };
        Some(FftJob {
            len: self.len as u32,
            inner: self.inner as u32,
            line_count: (self.outer * self.inner) as u32,
            lines_per_group: width as u32,
            radices: words(std::array::from_fn(|stage| radices.get(stage).copied().unwrap_or(1))),
            offset: offset as u32,
            ..FftJob::zeroed()
        })
    }

    /// The same lines, as one of several passes sees them: only the first and the last have their spans.
    fn part(&self, is_first: bool, is_last: bool) -> Self {
        let mut part = *self;
        for (end, _) in [is_first, is_last].iter().enumerate().filter(|(_, is_outermost)| !**is_outermost) {
            part.spans[end] = Span::whole(self.len);
            part.pitches[end] = self.inner;
        }
        part
    }

    fn passes(&self, inverse: bool) -> Vec<Pass<'a>> {
        if !is_fast(self.len) {
            return self.bluestein(inverse);
        }
        let flips = [inverse; 2];
        if let Some(scheme) = SCHEMES.into_iter().find(|&scheme| self.job(scheme, 0).is_some()) {
            let shader = Shader::LineFft { scheme, boxes: false };
            return vec![Pass { shader, lines: *self, flips, done: 1, operations: self.operations() }];
        }
        let radices = radices(self.len, MAX_RADIX, |_| true);
        let pass = |n: usize| Pass {
            shader: Shader::LongFft { radix: radices[n] },
            lines: self.part(n == 0, n + 1 == radices.len()),
            flips,
            done: radices[..n].iter().product(),
            operations: self.operations() / radices.len() as u64,
        };
        (0..radices.len()).map(pass).collect()
    }

    fn bluestein(&self, inverse: bool) -> Vec<Pass<'a>> {
        let product = |lines: Self, flips: [bool; 2], done: usize| {
            let operations = (6 * lines.outer * lines.len * lines.inner) as u64;
            Pass { shader: Shader::Chirp, lines, flips, done, operations }
        };
        let padded = Self { chirp: self.chirp, ..Self::new(self.outer, padded_len(self.len), self.inner) };
        let padding = padded.with_spans(Span::whole(self.len), Span::whole(padded.len));
        let mut passes = vec![product(self.part(true, false), [inverse, false], 0)];
        passes.extend(padding.passes(false));
        passes.push(product(padded, [false; 2], self.len));
        passes.extend(padding.reversed().passes(true));
        passes.push(product(self.part(false, true), [false, inverse], 0));
        passes
    }

    /// The shader of each of its passes.
    pub fn shaders(&self) -> Vec<Shader> {
        self.passes(false).iter().map(|pass| pass.shader).collect()
    }

    pub fn operations(&self) -> u64 {
        Stage::fft("", self.outer * self.inner * self.len, self.len).operations
    }
}

/// The work of a set of FFTs.
pub(super) fn fft_stage(name: &'static str, axes: &[AxisFft<'_>]) -> Stage {
    let mut stage = Stage::new(name, 0, 0);
    for Pass { lines, operations, .. } in axes.iter().flat_map(|axis| axis.passes(false)) {
        stage.bytes += (8 * lines.outer * lines.inner * (lines.spans[0].count + lines.spans[1].count)) as u64;
        stage.operations += operations;
    }
    stage
}

/// What the shaders multiply imaginary parts by on the way in and out: conjugating makes the inverse.
pub(super) fn flip(inverse: bool) -> f32 {
    if inverse { -1.0 } else { 1.0 }
}

/// Where a chain starts and ends. Passes alternate between the two work buffers.
#[derive(Clone, Copy)]
pub(super) struct Route<'a> {
    /// `None` is the first work buffer.
    pub source: Option<&'a Buffer>,
    /// `None` is the first work buffer if there is a `source`, and otherwise either.
    pub sink: Option<&'a Buffer>,
    pub work: &'a [Buffer; 2],
    /// Where the array starts, in every buffer.
    pub offset: usize,
}

impl<'a> Route<'a> {
    pub fn new(source: Option<&'a Buffer>, sink: Option<&'a Buffer>, work: &'a [Buffer; 2]) -> Self {
        Self { source, sink, work, offset: 0 }
    }

    /// The buffer that holds the array after `done` of all the `passes`.
    pub fn after(&self, done: usize, passes: usize) -> &'a Buffer {
        match (self.source, self.sink) {
            (Some(source), _) if done == 0 => source,
            (_, Some(sink)) if done == passes => sink,
            (Some(_), _) => &self.work[(passes - done) % 2],
            (None, _) => &self.work[done % 2],
        }
    }
}

/// Records the FFTs of `axes` in turn, and returns the buffer that holds the result.
pub(super) fn record<'a>(
    commands: &mut Commands<'_>,
    axes: &[AxisFft<'_>],
    inverse: bool,
    route: Route<'a>,
) -> Result<&'a Buffer> {
    let passes: Vec<Pass<'_>> = axes.iter().flat_map(|axis| axis.passes(inverse)).collect();
    for (n, pass) in passes.iter().enumerate() {
        let buffers = [n, n + 1].map(|done| route.after(done, passes.len()));
        commands.spend(pass.operations)?;
        pass.dispatch(commands, buffers, route.offset)?;
    }
    Ok(route.after(passes.len(), passes.len()))
}

impl Pass<'_> {
    fn dispatch(&self, commands: &mut Commands<'_>, [from, to]: [&Buffer; 2], offset: usize) -> Result<()> {
        let Self { shader, lines, .. } = *self;
        let [source, sink] = [0, 1].map(|end| {
            let Span { first, count } = lines.spans[end];
            let pitch = lines.pitches[end];
            LineLayout {
                line_pitch: (count * pitch) as u32,
                pitch: pitch as u32,
                first: first as u32,
                count: count as u32,
            }
        });
        let flips @ [flip, _] = self.flips.map(flip);
        let len = lines.len as u32;
        let inner = lines.inner as u32;
        let points = lines.outer * lines.inner * lines.len;
        let bindings = [from.bind(), to.bind()];
        match (shader, lines.chirp) {
            (Shader::LongFft { radix }, _) => {
                let params = LongFftParams {
                    source,
                    sink,
                    len,
                    radix_product: self.done as u32,
                    inner,
                    butterfly_count: (points / radix) as u32,
                    flip,
                    offset: offset as u32,
                };
                commands.dispatch(shader, bytes_of(&params), &bindings, flat(points / radix))
            }
            (Shader::LineFft { scheme, .. }, _) => {
                let job = lines.job(scheme, offset).expect("the scheme was chosen for it");
                let task_count = job.line_count.div_ceil(job.lines_per_group);
                let params = LineFftParams { flip, task_count, padding: [0; 2], source, sink, job };
                commands.dispatch(shader, bytes_of(&params), &bindings, rows_of(task_count as usize))
            }
            (Shader::Chirp, Some(factors)) => {
                let first_factor = self.done as u32;
                let point_count = points as u32;
                let params = ChirpParams { source, sink, len, first_factor, inner, point_count, flips };
                let bindings = [from, to, factors].map(Buffer::bind);
                commands.dispatch(shader, bytes_of(&params), &bindings, flat(points))
            }
            _ => unreachable!("{shader:?} is no pass of an FFT, or lacks its table"),
        }
    }
}
