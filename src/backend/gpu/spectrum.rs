//! USFFT preprocessing and the global FFT, and their adjoint.
//!
//! Time is transformed first, in blocks of traces, and then the planes, in slabs. The passes read
//! only the samples and write only the cells that are used, so padding is never stored or transformed.

use super::blocks::{slot_period, slots};
use super::device::pool::{Binding, Buffer, Texture};
use super::device::session::{Commands, Session, flat};
use super::fft::{self, AxisFft, BufferRoute, fft_stage};
use super::records::{HalfSpectrumParams, PreprocessingParams, words};
use super::{DeviceArray, GpuEngine, Shader};
use crate::Result;
use crate::array::{overlap, pieces};
use crate::runtime::meter::{PLANE_FFT, Stage, TIME_FFT};
use bytemuck::bytes_of;
use std::ops::Range;

/// The grid that the forward transform's boxes are read from, and the work buffers of their FFTs.
pub(crate) struct DeviceSpectrum {
    pub(super) parts: Vec<SpectrumPart>,
    pub(super) work: [Buffer; 2],
}

/// One of [`BlockPlan::parts`](super::blocks::Blocks::parts).
pub(super) enum SpectrumPart {
    Texture(Texture),
    Slab(Buffer),
}

impl SpectrumPart {
    pub fn bind(&self) -> Binding<'_> {
        match self {
            Self::Texture(texture) => texture.bind(),
            Self::Slab(buffer) => buffer.bind(),
        }
    }
}

/// The grid that the adjoint's boxes are added to, and the work buffers of their FFTs.
pub(crate) struct DeviceSum {
    pub(super) slabs: Vec<Buffer>,
    pub(super) work: [Buffer; 2],
}

/// A block of traces. It starts at slot `first` of the cube, which is slot `first_stored` of buffer `chunk`.
struct TraceBlock {
    chunk: usize,
    first_stored: usize,
    first: usize,
    count: usize,
}

impl GpuEngine {
    fn work_buffers(&self) -> Result<[Buffer; 2]> {
        Ok([self.session.scratch(8 * self.blocks.work_len)?, self.session.scratch(8 * self.blocks.work_len)?])
    }

    /// Returns a buffer for each slab, to hold those frequencies of every trace.
    fn plane_buffers(&self) -> Result<Vec<Buffer>> {
        let [nx, ny, _] = self.layout.shape();
        self.blocks.slabs.iter().map(|slab| self.session.scratch(8 * nx * ny * slab.len())).collect()
    }

    pub(super) fn global_ffts(&self) -> Vec<AxisFft<'_>> {
        let in_time = self.trace_blocks().map(|traces| self.time_fft(&traces).0);
        in_time.chain(self.plane_ffts(1, self.blocks.sum_pitch)).collect()
    }

    /// Returns every shader that the global FFT and its adjoint need.
    pub(super) fn global_shaders(&self) -> Vec<Shader> {
        let steps = [false, true]
            .map(|adjoint| [Shader::Preprocessing { adjoint }, Shader::HalfSpectrum { adjoint }]);
        let into_textures = self.writes_textures().then_some(Shader::TextureFft { scheme: self.line_scheme });
        self.global_ffts()
            .iter()
            .flat_map(AxisFft::shaders)
            .chain(steps.concat())
            .chain(into_textures)
            .collect()
    }

    /// Returns whether the last FFT of the grid writes the textures itself. Otherwise its result is copied into them.
    fn writes_textures(&self) -> bool {
        let [_, along_x] = self.plane_ffts(1, self.blocks.texture_pitch);
        let is_one_pass = along_x.chirp.is_none() && along_x.job(along_x.scheme, 0).is_some();
        let has_whole_planes =
            |[x, y, _]: &[Range<usize>; 3]| [x.len(), y.len()] == [along_x.spans[1].count, along_x.inner];
        !self.layout.is_on_grid()
            && self.layout.copies == 1
            && self.session.gpu.can_write_textures()
            && is_one_pass
            && self.blocks.parts.iter().all(has_whole_planes)
    }

    fn trace_blocks(&self) -> impl Iterator<Item = TraceBlock> {
        let [.., nt] = self.layout.shape();
        pieces(slots(&self.layout), self.blocks.chunk_len / nt).enumerate().flat_map(|(chunk, traces)| {
            let block = move |part: Range<usize>| TraceBlock {
                chunk,
                first_stored: part.start,
                first: traces.start + part.start,
                count: part.len(),
            };
            pieces(traces.end - traces.start, self.blocks.traces_per_block).map(block)
        })
    }

    fn time_fft(&self, traces: &TraceBlock) -> (AxisFft<'_>, Stage) {
        let time = &self.layout.grid[2];
        let axis = AxisFft::new(1, time.len, traces.count.div_ceil(2))
            .with_spans(time.samples, self.blocks.frequencies);
        let axis = AxisFft { chirp: self.chirps[2].as_ref(), scheme: self.line_scheme, ..axis };
        let mut stage = fft_stage(TIME_FFT, &[axis]);
        stage.bytes += (traces.count * (8 * time.samples.count + 16 * time.cells.count)) as u64;
        (axis, stage)
    }

    fn plane_ffts(&self, planes: usize, pitch: usize) -> [AxisFft<'_>; 2] {
        let [x, y, _] = &self.layout.grid;
        let planes = planes * self.layout.copies;
        let along_x = AxisFft::new(planes, x.len, y.cells.count).with_spans(x.samples, x.cells);
        let along_y = AxisFft::new(planes * x.samples.count, y.len, 1).with_spans(y.samples, y.cells);
        [
            AxisFft { chirp: self.chirps[1].as_ref(), scheme: self.line_scheme, ..along_y },
            AxisFft {
                chirp: self.chirps[0].as_ref(),
                scheme: self.line_scheme,
                pitches: [y.cells.count, pitch],
                ..along_x
            },
        ]
    }

    fn preprocess(
        &self,
        commands: &mut Commands<'_>,
        adjoint: bool,
        traces: &TraceBlock,
        cube: &DeviceArray,
        lines: &Buffer,
    ) -> Result<()> {
        let shape @ [_, _, nt] = self.layout.shape();
        let params = PreprocessingParams {
            shape: words(shape),
            first_trace: traces.first as u32,
            first_stored: traces.first_stored as u32,
            trace_count: traces.count as u32,
            slot_period: slot_period(&self.layout),
            padding: 0,
        };
        let resources = [self.weights.bind(), cube.chunks[traces.chunk].bind(), lines.bind()];
        // A workgroup takes 8 pairs of traces by 8 samples, and long traces go on along the third dimension.
        let groups = [traces.count.div_ceil(16), nt.min(65536).div_ceil(8), nt.div_ceil(65536)];
        commands.dispatch(Shader::Preprocessing { adjoint }, bytes_of(&params), &resources, groups)
    }

    fn half_spectrum(
        &self,
        commands: &mut Commands<'_>,
        adjoint: bool,
        traces: &TraceBlock,
        lines: &Buffer,
        planes: &[Buffer],
    ) -> Result<()> {
        let [nx, ny, _] = self.layout.shape();
        let zero_entry = self.blocks.frequencies.count as i64 / 2;
        for (slab, planes) in self.blocks.slabs.iter().zip(planes) {
            let frequency = self.layout.grid[2].start + slab.start as i64;
            let bindings = [lines.bind(), planes.bind()];
            let groups = flat(traces.count.div_ceil(2) * slab.len());
            for is_negative in 0..=u32::from(adjoint) {
                let params = HalfSpectrumParams {
                    trace_count: traces.count as u32,
                    first_trace: traces.first as u32,
                    plane_len: (nx * ny) as u32,
                    plane_count: slab.len() as u32,
                    positive_entry: (zero_entry + frequency) as u32,
                    negative_entry: (zero_entry - frequency) as u32,
                    is_negative,
                    slot_period: slot_period(&self.layout),
                };
                commands.dispatch(Shader::HalfSpectrum { adjoint }, bytes_of(&params), &bindings, groups)?;
            }
        }
        Ok(())
    }

    fn texture(&self, cells: &[Range<usize>; 3]) -> Result<Texture> {
        let (texture, is_new) = self.session.pool.texture(extent(cells))?;
        if is_new {
            // wgpu clears it before its first use.
            self.session.meter.record(Stage::new(
                PLANE_FFT,
                8 * cells.iter().map(Range::len).product::<usize>(),
                0,
            ));
        }
        Ok(texture)
    }

    fn copy_to_textures(
        &self,
        commands: &mut Commands<'_>,
        slab: &Range<usize>,
        source: &Buffer,
        textures: &[Texture],
    ) {
        let rows = self.layout.grid_rows();
        let pitch = self.blocks.texture_pitch;
        for ([x, y, z], texture) in self.blocks.parts.iter().zip(textures) {
            let planes = overlap(z, slab);
            if planes.is_empty() {
                continue;
            }
            let layout = wgpu::TexelCopyBufferLayout {
                offset: 8 * (((planes.start - slab.start) * rows + x.start) * pitch + y.start) as u64,
                bytes_per_row: Some(8 * pitch as u32),
                rows_per_image: Some(rows as u32),
            };
            let origin = wgpu::Origin3d { x: 0, y: 0, z: (planes.start - z.start) as u32 };
            commands.encoder().copy_buffer_to_texture(
                wgpu::TexelCopyBufferInfo { buffer: &source.raw, layout },
                wgpu::TexelCopyTextureInfo { origin, ..texture.raw.texture().as_image_copy() },
                extent(&[x.clone(), y.clone(), planes]),
            );
        }
    }

    fn textures(&self) -> Result<Vec<Texture>> {
        self.blocks.parts.iter().map(|cells| self.texture(cells)).collect()
    }

    /// Leaves in the pool what a forward and an adjoint global FFT need at once.
    pub(super) fn reserve_grids(&self) -> Result<()> {
        drop(self.plane_buffers()?);
        let _work = self.work_buffers()?;
        let _textures = (!self.layout.is_on_grid()).then(|| self.textures()).transpose()?;
        let _slabs = self.layout.is_on_grid().then(|| self.slabs(Session::scratch)).transpose()?;
        self.new_sum().map(drop)
    }

    pub(super) fn to_grid(&self, cube: &DeviceArray) -> Result<DeviceSpectrum> {
        let work = self.work_buffers()?;
        let planes = self.plane_buffers()?;
        for traces in self.trace_blocks() {
            let (axis, stage) = self.time_fft(&traces);
            self.session.submit(stage, |commands| {
                self.preprocess(commands, false, &traces, cube, &work[0])?;
                let lines = fft::record(commands, &[axis], false, BufferRoute::new(None, None, &work))?;
                self.half_spectrum(commands, false, &traces, lines, &planes)
            })?;
        }
        let parts = if self.layout.is_on_grid() {
            self.to_slabs(planes, &work)
        } else {
            self.to_textures(planes, &work)
        }?;
        Ok(DeviceSpectrum { parts, work })
    }

    fn to_slabs(&self, planes: Vec<Buffer>, work: &[Buffer; 2]) -> Result<Vec<SpectrumPart>> {
        let slabs = self.slabs(Session::scratch)?;
        for ((slab, planes), cells) in self.blocks.slabs.iter().zip(planes).zip(&slabs) {
            let axes = self.plane_ffts(slab.len(), self.blocks.sum_pitch);
            self.session.submit(fft_stage(PLANE_FFT, &axes), |commands| {
                fft::record(commands, &axes, false, BufferRoute::new(Some(&planes), Some(cells), work))
                    .map(drop)
            })?;
        }
        Ok(slabs.into_iter().map(SpectrumPart::Slab).collect())
    }

    fn to_textures(&self, planes: Vec<Buffer>, work: &[Buffer; 2]) -> Result<Vec<SpectrumPart>> {
        let textures = self.textures()?;
        for (slab, planes) in self.blocks.slabs.iter().zip(planes) {
            let axes = self.plane_ffts(slab.len(), self.blocks.texture_pitch);
            if self.writes_textures() {
                self.session.submit(fft_stage(PLANE_FFT, &axes), |commands| {
                    let [along_y, along_x] = axes;
                    let rows = fft::record(
                        commands,
                        &[along_y],
                        false,
                        BufferRoute::new(Some(&planes), None, work),
                    )?;
                    for ([_, _, z], texture) in self.blocks.parts.iter().zip(&textures) {
                        let shared = overlap(z, slab);
                        if !shared.is_empty() {
                            let offset = (shared.start - slab.start) * along_x.spans[0].count * along_x.inner;
                            let own = AxisFft { outer: shared.len(), ..along_x };
                            own.record_into(commands, (rows, offset), (texture, shared.start - z.start))?;
                        }
                    }
                    Ok(())
                })?;
                continue;
            }
            self.session.submit(fft_stage(PLANE_FFT, &axes), |commands| {
                fft::record(commands, &axes, false, BufferRoute::new(Some(&planes), None, work)).map(drop)
            })?;
            let copied = 16 * slab.len() * self.layout.grid_rows() * self.layout.grid[1].cells.count;
            self.session.submit(Stage::new(PLANE_FFT, copied, 0), |commands| {
                self.copy_to_textures(commands, slab, &work[0], &textures);
                Ok(())
            })?;
        }
        Ok(textures.into_iter().map(SpectrumPart::Texture).collect())
    }

    /// Returns the bytes of one plane in a slab.
    fn plane_bytes(&self) -> usize {
        8 * self.layout.grid_rows() * self.blocks.sum_pitch
    }

    fn slabs(&self, make: fn(&Session, usize) -> Result<Buffer>) -> Result<Vec<Buffer>> {
        self.blocks.slabs.iter().map(|slab| make(&self.session, self.plane_bytes() * slab.len())).collect()
    }

    pub(super) fn new_sum(&self) -> Result<DeviceSum> {
        let slabs = self.slabs(Session::zeroed_buffer)?;
        let cleared = self.plane_bytes() * self.layout.grid[2].cells.count;
        self.session.meter.record(Stage::new(self.layout.smearing_name(), cleared, 0));
        Ok(DeviceSum { slabs, work: self.work_buffers()? })
    }

    pub(super) fn to_cube(&self, DeviceSum { slabs, work }: DeviceSum) -> Result<DeviceArray> {
        let [nx, ny, nt] = self.layout.shape();
        let planes = self.plane_buffers()?;
        for ((slab, cells), planes) in self.blocks.slabs.iter().zip(slabs).zip(&planes) {
            let mut axes = self.plane_ffts(slab.len(), self.blocks.sum_pitch).map(AxisFft::reversed);
            axes.reverse();
            let route = BufferRoute::new(Some(&cells), Some(planes), &work);
            self.session.submit(fft_stage(PLANE_FFT, &axes), |commands| {
                fft::record(commands, &axes, true, route).map(drop)
            })?;
        }
        let cube = self.array(nx * ny * nt, Session::scratch)?;
        for traces in self.trace_blocks() {
            let (axis, stage) = self.time_fft(&traces);
            self.session.submit(stage, |commands| {
                commands.clear(&work[0], 8 * axis.inner * self.blocks.frequencies.count);
                self.half_spectrum(commands, true, &traces, &work[0], &planes)?;
                let lines =
                    fft::record(commands, &[axis.reversed()], true, BufferRoute::new(None, None, &work))?;
                self.preprocess(commands, true, &traces, &cube, lines)
            })?;
        }
        Ok(cube)
    }
}

/// Returns the size of a texture of these cells. Its width runs along y, as the rows of the grid do.
fn extent([x, y, z]: &[Range<usize>; 3]) -> wgpu::Extent3d {
    wgpu::Extent3d { width: y.len() as u32, height: x.len() as u32, depth_or_array_layers: z.len() as u32 }
}
