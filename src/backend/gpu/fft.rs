//! FFTs along one axis: in one pass through workgroup memory, or in several if the lines are too long.

use super::chirp::padded_len;
use super::device::pool::{Buffer, Texture};
use super::device::session::{Commands, flat, rows_of};
use super::records::{ChirpParams, FftJob, LineFftParams, LineLayout, LongFftParams, words};
use super::shader::{FftScheme, MAX_RADIX, SCHEMES, Shader, WORKGROUP_POINTS};
use crate::Result;
use crate::fft::{Span, is_fast, radices};
use crate::runtime::meter::Stage;
use bytemuck::{Zeroable, bytes_of};

/// A workgroup takes at least this many strided lines, so that it reads whole sectors of 32 bytes.
const MIN_STRIDED_LINES: usize = 4;
/// If more lines fit, it takes a multiple of this many, which is a cache line of 128 bytes.
const CACHE_LINE: usize = 16;

/// Returns the `stages` radices, none above `largest`, that take a line of `len` in the fewest butterflies.
pub(super) fn even_radices(len: usize, stages: usize, largest: usize) -> Option<Vec<usize>> {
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
    /// The input and the output hold these parts of each line.
    pub spans: [Span; 2],
    /// A line's entries lie this far apart in the input and in the output. Each is at least `inner`.
    pub pitches: [usize; 2],
    /// A length that is not fast needs this table for Bluestein's method.
    pub chirp: Option<&'a Buffer>,
    /// This scheme does the FFT if it can, and otherwise the cheapest that can.
    pub scheme: FftScheme,
}

/// One dispatch over the lines of an axis.
struct AxisPass<'a> {
    shader: Shader,
    /// The spans and pitches here are those of this pass alone.
    lines: AxisFft<'a>,
    /// These say whether it conjugates its input and its output. Doing both gives the inverse FFT.
    flips: [bool; 2],
    /// A long FFT has the product of the earlier radices here, and a chirp the index of its first factor.
    position: usize,
    operations: u64,
}

impl<'a> AxisFft<'a> {
    pub fn new(outer: usize, len: usize, inner: usize) -> Self {
        let spans = [Span::whole(len); 2];
        Self { outer, len, inner, spans, pitches: [inner; 2], chirp: None, scheme: SCHEMES[0] }
    }

    pub fn with_spans(self, from: Span, to: Span) -> Self {
        Self { spans: [from, to], ..self }
    }

    /// Returns the same transform with input and output exchanged.
    pub fn reversed(self) -> Self {
        Self { spans: [self.spans[1], self.spans[0]], pitches: [self.pitches[1], self.pitches[0]], ..self }
    }

    /// Returns the job that does this FFT in one pass of `scheme`, if there is one. The array starts at `offset`.
    pub fn job(&self, scheme: FftScheme, offset: usize) -> Option<FftJob> {
        let capacity = WORKGROUP_POINTS / self.len;
        if capacity < self.inner.min(MIN_STRIDED_LINES) {
            return None;
        }
        let mut radices =
            (2..=scheme.stages).find_map(|stages| even_radices(self.len, stages, scheme.largest))?;
        // The shader passes over a stage of radix 1, unless it is the first or the last.
        radices.splice(1..1, vec![1; scheme.stages - radices.len()]);
        let multiple = if self.inner > 1 && capacity > CACHE_LINE { CACHE_LINE } else { 1 };
        Some(FftJob {
            len: self.len as u32,
            inner: self.inner as u32,
            line_count: (self.outer * self.inner) as u32,
            lines_per_group: (capacity / multiple * multiple) as u32,
            radices: words(std::array::from_fn(|stage| radices.get(stage).copied().unwrap_or(1))),
            offset: offset as u32,
            ..FftJob::zeroed()
        })
    }

    /// Returns how the source and the sink store the lines.
    fn layouts(&self) -> [LineLayout; 2] {
        [0, 1].map(|end| {
            let Span { first, count } = self.spans[end];
            let pitch = self.pitches[end];
            let [line_pitch, pitch, first, count] = words([count * pitch, pitch, first, count]);
            LineLayout { line_pitch, pitch, first, count }
        })
    }

    fn line_params(&self, scheme: FftScheme, offset: usize, flip: f32) -> LineFftParams {
        let job = self.job(scheme, offset).expect("the scheme was chosen for it");
        let task_count = job.line_count.div_ceil(job.lines_per_group);
        let [source, sink] = self.layouts();
        LineFftParams { flip, task_count, source, sink, job, ..LineFftParams::zeroed() }
    }

    /// Records the forward FFT in one pass, from this `offset` of `source` to `texture` from its `first_plane` on.
    pub fn record_into(
        &self,
        commands: &mut Commands<'_>,
        (source, offset): (&Buffer, usize),
        (texture, first_plane): (&Texture, usize),
    ) -> Result<()> {
        let params =
            LineFftParams { first_plane: first_plane as u32, ..self.line_params(self.scheme, offset, 1.0) };
        let shader = Shader::TextureFft { scheme: self.scheme };
        let groups = rows_of(params.task_count as usize);
        commands.count_operations(self.operations())?;
        commands.dispatch(shader, bytes_of(&params), &[source.bind(), texture.bind()], groups)
    }

    /// Returns the lines as one of several passes sees them. Between passes they are stored whole.
    fn for_pass(&self, is_first: bool, is_last: bool) -> Self {
        let mut lines = *self;
        for (end, is_outermost) in [is_first, is_last].into_iter().enumerate() {
            if !is_outermost {
                lines.spans[end] = Span::whole(self.len);
                lines.pitches[end] = self.inner;
            }
        }
        lines
    }

    fn passes(&self, inverse: bool) -> Vec<AxisPass<'a>> {
        if !is_fast(self.len) {
            return self.bluestein(inverse);
        }
        let flips = [inverse; 2];
        if let Some(scheme) =
            [self.scheme].into_iter().chain(SCHEMES).find(|&scheme| self.job(scheme, 0).is_some())
        {
            let shader = Shader::LineFft { scheme, boxes: false };
            let operations = self.operations();
            return vec![AxisPass { shader, lines: *self, flips, position: 1, operations }];
        }
        let radices = radices(self.len, MAX_RADIX, |_| true);
        let pass = |n: usize| AxisPass {
            shader: Shader::LongFft { radix: radices[n] },
            lines: self.for_pass(n == 0, n + 1 == radices.len()),
            flips,
            position: radices[..n].iter().product(),
            operations: self.operations() / radices.len() as u64,
        };
        (0..radices.len()).map(pass).collect()
    }

    /// Returns the passes of Bluestein's method: a chirp, a convolution by two FFTs, and the chirp again.
    fn bluestein(&self, inverse: bool) -> Vec<AxisPass<'a>> {
        let product = |lines: Self, flips: [bool; 2], position: usize| {
            let operations = (6 * lines.outer * lines.len * lines.inner) as u64;
            AxisPass { shader: Shader::Chirp, lines, flips, position, operations }
        };
        let padded = Self {
            chirp: self.chirp,
            scheme: self.scheme,
            ..Self::new(self.outer, padded_len(self.len), self.inner)
        };
        let padding = padded.with_spans(Span::whole(self.len), Span::whole(padded.len));
        let mut passes = vec![product(self.for_pass(true, false), [inverse, false], 0)];
        passes.extend(padding.passes(false));
        passes.push(product(padded, [false; 2], self.len));
        passes.extend(padding.reversed().passes(true));
        passes.push(product(self.for_pass(false, true), [false, inverse], 0));
        passes
    }

    /// Returns the shader of each of its passes.
    pub fn shaders(&self) -> Vec<Shader> {
        self.passes(false).iter().map(|pass| pass.shader).collect()
    }

    pub fn operations(&self) -> u64 {
        Stage::fft("", self.outer * self.inner * self.len, self.len).operations
    }
}

/// Returns a scheme that does every one-pass FFT of `axes`: the `preferred` one, or else the cheapest.
pub(super) fn common_scheme(axes: &[AxisFft<'_>], preferred: FftScheme) -> FftScheme {
    let does_all = |&scheme: &FftScheme| {
        let mut shaders = axes.iter().flat_map(|&axis| AxisFft { scheme, ..axis }.shaders());
        shaders.all(|shader| !matches!(shader, Shader::LineFft { scheme: other, .. } if other != scheme))
    };
    [preferred].into_iter().chain(SCHEMES).find(does_all).expect("the last scheme does whatever another does")
}

/// Returns the work of a set of FFTs.
pub(super) fn fft_stage(name: &'static str, axes: &[AxisFft<'_>]) -> Stage {
    let mut stage = Stage::new(name, 0, 0);
    for AxisPass { lines, operations, .. } in axes.iter().flat_map(|axis| axis.passes(false)) {
        stage.bytes += (8 * lines.outer * lines.inner * (lines.spans[0].count + lines.spans[1].count)) as u64;
        stage.operations += operations;
    }
    stage
}

/// Returns the shaders' factor for imaginary parts. Conjugating the input and the output gives the inverse FFT.
pub(super) fn flip(inverse: bool) -> f32 {
    if inverse { -1.0 } else { 1.0 }
}

/// The buffers that a chain of passes goes through. In between, they alternate between the work buffers.
#[derive(Clone, Copy)]
pub(super) struct BufferRoute<'a> {
    /// `None` stands for the first work buffer.
    pub source: Option<&'a Buffer>,
    /// `None` stands for the first work buffer if there is a `source`, and otherwise for either.
    pub sink: Option<&'a Buffer>,
    pub work: &'a [Buffer; 2],
    /// The array starts at this complex number in every buffer.
    pub offset: usize,
}

impl<'a> BufferRoute<'a> {
    pub fn new(source: Option<&'a Buffer>, sink: Option<&'a Buffer>, work: &'a [Buffer; 2]) -> Self {
        Self { source, sink, work, offset: 0 }
    }

    /// Returns the buffer that holds the array after `done` of all the `passes`.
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
    route: BufferRoute<'a>,
) -> Result<&'a Buffer> {
    let passes: Vec<AxisPass<'_>> = axes.iter().flat_map(|axis| axis.passes(inverse)).collect();
    for (n, pass) in passes.iter().enumerate() {
        let buffers = [n, n + 1].map(|done| route.after(done, passes.len()));
        commands.count_operations(pass.operations)?;
        pass.dispatch(commands, buffers, route.offset)?;
    }
    Ok(route.after(passes.len(), passes.len()))
}

impl AxisPass<'_> {
    fn dispatch(&self, commands: &mut Commands<'_>, [from, to]: [&Buffer; 2], offset: usize) -> Result<()> {
        let Self { shader, lines, .. } = *self;
        let [source, sink] = lines.layouts();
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
                    radix_product: self.position as u32,
                    inner,
                    butterfly_count: (points / radix) as u32,
                    flip,
                    offset: offset as u32,
                };
                commands.dispatch(shader, bytes_of(&params), &bindings, flat(points / radix))
            }
            (Shader::LineFft { scheme, .. }, _) => {
                let params = lines.line_params(scheme, offset, flip);
                commands.dispatch(shader, bytes_of(&params), &bindings, rows_of(params.task_count as usize))
            }
            (Shader::Chirp, Some(factors)) => {
                let first_factor = self.position as u32;
                let point_count = points as u32;
                let params = ChirpParams { source, sink, len, first_factor, inner, point_count, flips };
                let bindings = [from, to, factors].map(Buffer::bind);
                commands.dispatch(shader, bytes_of(&params), &bindings, flat(points))
            }
            _ => unreachable!("{shader:?} is no pass of an FFT, or lacks its table"),
        }
    }
}
