//! The structs that the host passes to the shaders in `shaders/`.
//!
//! Each mirrors the WGSL struct of the same name, where its fields are described. A `padding` field
//! stands for a gap that WGSL's alignment leaves. A test compares every layout with naga's.

use crate::backend::patches::FREQUENCIES;
use crate::tiling::Window;
use crate::usfft::Kernel;
use bytemuck::{Pod, Zeroable};

/// Converts sizes or indices to the 32-bit words that shaders take.
pub(crate) fn words<const N: usize>(values: [usize; N]) -> [u32; N] {
    values.map(|value| value as u32)
}

/// The parameters of `transform/preprocessing.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct PreprocessingParams {
    pub shape: [u32; 3],
    pub first_trace: u32,
    pub first_stored: u32,
    pub trace_count: u32,
    pub slot_period: u32,
    pub padding: u32,
}

/// The parameters of `transform/half_spectrum.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct HalfSpectrumParams {
    pub trace_count: u32,
    pub first_trace: u32,
    pub plane_len: u32,
    pub plane_count: u32,
    pub positive_entry: u32,
    pub negative_entry: u32,
    pub is_negative: u32,
    pub slot_period: u32,
}

/// The parameters of `transform/survivors.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct SurvivorParams {
    pub len: u32,
    pub gain: f32,
    pub first_listed_bin: u32,
}

/// The parameters of `transform/placing.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct PlacingParams {
    pub count: u32,
}

/// How a buffer stores the lines of an FFT, for `shared/spans.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct LineLayout {
    pub line_pitch: u32,
    pub pitch: u32,
    pub first: u32,
    pub count: u32,
}

/// The FFT of one axis of one array, for `transform/line_fft.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct FftJob {
    pub len: u32,
    pub inner: u32,
    pub line_count: u32,
    pub lines_per_group: u32,
    pub radices: [u32; 4],
    pub offset: u32,
    pub first_range: u32,
    pub key_pitch: u32,
    pub key_divisor: u32,
}

/// The parameters of `transform/line_fft.wgsl` for one array.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct LineFftParams {
    pub flip: f32,
    pub task_count: u32,
    pub first_plane: u32,
    pub padding: u32,
    pub source: LineLayout,
    pub sink: LineLayout,
    pub job: FftJob,
}

/// The planes that one workgroup of `transform/plane_fft.wgsl` takes.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct PlaneTask {
    pub column_radices: [u32; 2],
    pub row_radices: [u32; 2],
    pub row_steps: [u32; 2],
    pub live_rows: [u32; 2],
    pub first_value: u32,
    pub first_row: u32,
    pub plane_count: u32,
    pub share: u32,
    pub share_count: u32,
    pub padding: u32,
}

/// The parameters of `transform/line_fft.wgsl` for a batch of boxes, and of `transform/plane_fft.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct BoxFftParams {
    pub flip: f32,
    pub task_count: u32,
    pub first_task: u32,
}

/// The parameters of `transform/long_fft.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct LongFftParams {
    pub source: LineLayout,
    pub sink: LineLayout,
    pub len: u32,
    pub radix_product: u32,
    pub inner: u32,
    pub butterfly_count: u32,
    pub flip: f32,
    pub offset: u32,
}

/// The parameters of `transform/chirp.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct ChirpParams {
    pub source: LineLayout,
    pub sink: LineLayout,
    pub len: u32,
    pub first_factor: u32,
    pub inner: u32,
    pub point_count: u32,
    pub flips: [f32; 2],
}

/// One box. In `shared/box.wgsl` it is called `FourierBox`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct BoxRecord {
    pub window: Window,
    /// The origin and the three steps each have their whole parts first, and then their fractions.
    pub placement: [[[u32; 4]; 2]; 4],
    pub to_radial: [f32; 3],
    pub first_value: u32,
    pub to_dip: [f32; 3],
    pub first_row: u32,
    pub to_azimuth: [f32; 3],
    pub live_rows_end: u32,
    pub dims: [u32; 3],
    pub number: u32,
    pub probe_turns: [[f32; 4]; 3],
    pub walk: [u32; 2],
    pub padding: [u32; 2],
}

/// The parameters of gathered smearing and of cropping, in `shared/live_rows.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct GatherParams {
    pub corner: [i32; 3],
    pub first_task: u32,
    pub limit: [i32; 3],
    pub task_count: u32,
    pub polynomial: [f32; Kernel::MAX_WIDTH + 1],
}

/// The parameters of scattered smearing and of pasting, in `shared/tiles.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct ScatterParams {
    pub size: [u32; 3],
    pub first_plane: u32,
    pub first_tile: u32,
    pub tile_count: u32,
    pub padding: [u32; 2],
    pub polynomial: [f32; Kernel::MAX_WIDTH + 1],
}

/// The parameters of `update.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct UpdateParams {
    pub terms: [f32; 3],
    pub len: u32,
}

/// The parameters of `dot.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct DotParams {
    pub len: u32,
    pub stride: u32,
}

/// The parameters of `restore/tally.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct TallyParams {
    pub first_task: u32,
    pub task_count: u32,
    pub probe_pieces: u32,
    pub padding: u32,
    pub probe_steps: [u32; 3],
    pub end_padding: u32,
}

/// The parameters of `restore/select.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct SelectParams {
    pub box_count: u32,
    pub kept_count: f32,
}

/// The parameters of `restore/shrink.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct ShrinkParams {
    pub first_task: u32,
    pub task_count: u32,
    pub terms: [f32; 2],
    pub rule: u32,
    pub padding: u32,
}

/// The parameters of `restore/local_power.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct LocalPowerParams {
    pub first_task: u32,
    pub task_count: u32,
    pub neighbour_weight: f32,
}

/// The parameters of framing and unframing, in `shared/patches.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct PatchBatch {
    pub shape: [u32; 3],
    pub first_patch: u32,
    pub stored: [u32; 3],
    pub patch_count: u32,
    pub sides: [u32; 3],
    pub first_sample: u32,
    pub first: [i32; 3],
    pub sample_count: u32,
    pub latest: [i32; 3],
    pub stride: u32,
    pub counts: [u32; 3],
    pub gain: f32,
}

/// The parameters of `restore/overlap.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct OverlapParams {
    pub patches: PatchBatch,
    pub buffer_start: u32,
    pub padding: [u32; 3],
}

/// The parameters of `restore/patch_floors.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct PatchFloorsParams {
    pub sides: [u32; 2],
    pub patch_count: u32,
    pub neighbour_weight: f32,
}

/// The parameters of `restore/patch_shrink.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct PatchShrinkParams {
    pub sides: [u32; 2],
    pub patch_count: u32,
    pub neighbour_weight: f32,
    pub relative: f32,
    pub floor: f32,
    pub softness: f32,
    pub is_coarse: f32,
    pub noise: [f32; FREQUENCIES],
}

/// The parameters of the six shaders that weigh erratic noise down, in `shared/gates.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct WeighingParams {
    pub shape: [u32; 3],
    pub gates_per_trace: u32,
    pub first_sample: u32,
    pub sample_count: u32,
    pub first_task: u32,
    pub task_count: u32,
    pub spike: f32,
    pub bad_trace: f32,
    pub noisy_trace: f32,
    pub noisy_gate: f32,
    pub roughness: f32,
    pub faint: f32,
    pub is_limited: u32,
    pub sampling_step: u32,
}

/// The parameters of the shaders in `regularize/`, in `shared/survey_window.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct SolverParams {
    pub slice: u32,
    pub mode: u32,
    pub midpoint_tiles: u32,
    pub offset_tiles: u32,
    pub damping: f32,
    pub floor: f32,
    pub spread: f32,
    pub first_sum: u32,
    pub waves: [u32; 4],
}

/// One window of a 5D interpolation, for `shared/survey_window.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct SurveyWindow {
    pub first_row: u32,
    pub input_count: u32,
    pub target_count: u32,
    pub first_slice: u32,
    pub slice_count: u32,
    pub first_datum: u32,
    pub first_result: u32,
}

/// What `regularize/sparse_solver.wgsl` keeps for each trace.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct TraceState {
    pub solution: [f32; 2],
    pub fit: [f32; 2],
    pub direction: [f32; 2],
    pub image: [f32; 2],
    pub applied: [f32; 2],
    pub weight: f32,
    pub last_energy: f32,
}
