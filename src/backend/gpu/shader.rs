//! Every shader, and how each is specialised.

use super::template::expand;
use crate::array::power::{GATE, NEARBY_REACH, SCATTER, THIN, USUAL_REACH};
use crate::backend::patches::FREQUENCIES;
use crate::backend::{BINS, FIRST_BIN};
use crate::fft::{is_fast, prime_factors};

/// One invocation holds a butterfly of up to this radix in registers.
pub(super) const MAX_RADIX: usize = 16;
/// This many complex numbers fit the 16 KiB of workgroup memory that every device has.
pub(super) const WORKGROUP_POINTS: usize = 2048;
/// One workgroup tallies or shrinks this many coefficients, which is 16 for each invocation.
pub(super) const PIECE: usize = 4096;

/// A specialisation of `shaders/transform/line_fft.wgsl`. It takes the lengths that are a product of
/// `stages` factors, none above `largest`.
///
/// FXC takes seconds to compile each, so an engine has one for all its boxes and one for all other lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FftScheme {
    pub stages: usize,
    /// `scripts/check_shaders.sh` picks shaders by the names of these two fields.
    pub largest: usize,
}

/// The cheapest comes first. The last takes every fast length that fits a workgroup's memory.
pub(super) const SCHEMES: [FftScheme; 6] = [
    FftScheme { stages: 2, largest: 8 },
    FftScheme { stages: 2, largest: 12 },
    FftScheme { stages: 2, largest: 16 },
    FftScheme { stages: 3, largest: 8 },
    FftScheme { stages: 3, largest: 16 },
    FftScheme { stages: 4, largest: 16 },
];

/// A specialisation of `shaders/transform/plane_fft.wgsl`. It takes planes of up to so many `points`, whose sides are
/// each a product of two factors, none above `largest`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PlaneScheme {
    pub points: usize,
    pub largest: usize,
}

/// Planes take up to 48 KiB. With more, a GPU would have too few workgroups under way to hide its memory's latency.
pub(super) const MAX_PLANE_POINTS: usize = 3 * WORKGROUP_POINTS;

/// Returns the constants of `shaders/shared/butterfly.wgsl`, with a butterfly for each radix that is `wanted`.
fn butterflies(largest: usize, wanted: impl Fn(usize) -> bool) -> Vec<(&'static str, Vec<usize>)> {
    let steps =
        |radix: usize| if is_fast(radix) && wanted(radix) { prime_factors(radix) } else { Vec::new() };
    let all: Vec<Vec<usize>> = (0..=largest).map(steps).collect();
    let each = |value: fn(&[usize], usize) -> usize| {
        all.iter().flat_map(|primes| (0..4).map(move |step| value(primes, step))).collect()
    };
    vec![
        ("LARGEST", vec![largest]),
        ("STEPS", all.iter().map(Vec::len).collect()),
        ("P", each(|primes, step| primes.get(step).copied().unwrap_or(1))),
        ("D", each(|primes, step| primes.iter().take(step).product())),
    ]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Shader {
    Preprocessing { adjoint: bool },
    HalfSpectrum { adjoint: bool },
    LineFft { scheme: FftScheme, boxes: bool },
    TextureFft { scheme: FftScheme },
    PlaneFft { scheme: PlaneScheme },
    LongFft { radix: usize },
    GatheredSmearing { widths: [usize; 3] },
    ScatteredSmearing { widths: [usize; 3] },
    Cropping,
    Pasting,
    Survivors,
    Placing,
    Chirp,
    Count,
    Update,
    Dot,
    Tally,
    Select,
    Shrink,
    LocalPower,
    Framing,
    PatchFloors,
    PatchShrink,
    Unframing,
    Overlap,
    GateSums,
    GateNeighbours,
    TimeLevels,
    GateLimits,
    TraceRatios,
    Weighing,
    Nudft { adjoint: bool },
    SparseSolver,
    ModelWeights,
}

macro_rules! wgsl {
    ($name:literal) => {
        include_str!(concat!("../../../shaders/", $name, ".wgsl"))
    };
}

impl Shader {
    /// Returns every specialisation that a plan can ask for.
    #[cfg(test)]
    pub fn all() -> Vec<Self> {
        let mut all = vec![
            Self::Cropping,
            Self::Pasting,
            Self::Survivors,
            Self::Placing,
            Self::Chirp,
            Self::Count,
            Self::Update,
            Self::Dot,
            Self::Tally,
            Self::Select,
            Self::Shrink,
            Self::LocalPower,
            Self::Framing,
            Self::PatchFloors,
            Self::PatchShrink,
            Self::Unframing,
            Self::Overlap,
            Self::GateSums,
            Self::GateNeighbours,
            Self::TimeLevels,
            Self::GateLimits,
            Self::TraceRatios,
            Self::Weighing,
            Self::SparseSolver,
            Self::ModelWeights,
        ];
        for flag in [false, true] {
            all.extend([
                Self::Preprocessing { adjoint: flag },
                Self::HalfSpectrum { adjoint: flag },
                Self::Nudft { adjoint: flag },
            ]);
            all.extend(SCHEMES.map(|scheme| Self::LineFft { scheme, boxes: flag }));
        }
        all.extend(SCHEMES.map(|scheme| Self::TextureFft { scheme }));
        // The size of the workgroup's memory changes no code.
        for largest in [8, 12, 16] {
            all.push(Self::PlaneFft { scheme: PlaneScheme { points: WORKGROUP_POINTS, largest } });
        }
        all.extend((2..=MAX_RADIX).filter(|&radix| is_fast(radix)).map(|radix| Self::LongFft { radix }));
        for w in 4..=crate::usfft::Kernel::MAX_WIDTH {
            for widths in [[w, w, w], [1, w, w], [w, 1, w], [1, 1, w]] {
                all.extend([Self::GatheredSmearing { widths }, Self::ScatteredSmearing { widths }]);
            }
        }
        all
    }

    /// Returns the shader's WGSL, with its template expanded.
    pub fn source(self) -> String {
        let one = |name: &'static str, value: usize| (name, vec![value]);
        let direction = |adjoint: bool| vec![one("ADJOINT", adjoint.into())];
        let kernel = |[x, y, z]: [usize; 3]| {
            vec![one("WX", x), one("WY", y), one("WZ", z), one("DEGREE", z + 1), one("PARTS", z.div_ceil(4))]
        };
        let lines = |FftScheme { stages, largest }: FftScheme, boxes: bool, texture: bool| {
            let sizes = vec![one("STAGES", stages), one("POINTS", WORKGROUP_POINTS)];
            let flags = vec![one("BOXES", boxes.into()), one("TEXTURE", texture.into())];
            [sizes, flags, butterflies(largest, |_| true)].concat()
        };
        let to_buffer = vec![one("TEXTURE", 0)];
        let bins = vec![one("BINS", BINS), one("FIRSTBIN", FIRST_BIN as usize), one("PIECE", PIECE)];
        let gates = || {
            let reaches = [("USUAL", USUAL_REACH.to_vec()), ("NEARBY", NEARBY_REACH.to_vec())];
            [one("GATE", GATE), one("THIN", THIN), one("SCATTER", SCATTER)]
                .into_iter()
                .chain(reaches)
                .collect()
        };
        let (template, constants) = match self {
            Self::Preprocessing { adjoint } => (wgsl!("transform/preprocessing"), direction(adjoint)),
            Self::HalfSpectrum { adjoint } => (wgsl!("transform/half_spectrum"), direction(adjoint)),
            Self::LineFft { scheme, boxes } => (wgsl!("transform/line_fft"), lines(scheme, boxes, false)),
            Self::TextureFft { scheme } => (wgsl!("transform/line_fft"), lines(scheme, false, true)),
            Self::PlaneFft { scheme: PlaneScheme { points, largest } } => (
                wgsl!("transform/plane_fft"),
                [vec![one("POINTS", points)], butterflies(largest, |_| true)].concat(),
            ),
            Self::LongFft { radix } => (
                wgsl!("transform/long_fft"),
                [to_buffer, butterflies(radix, |other| other == radix)].concat(),
            ),
            Self::GatheredSmearing { widths } => (wgsl!("transform/gathered_smearing"), kernel(widths)),
            Self::Cropping => (wgsl!("transform/cropping"), vec![]),
            Self::Pasting => (wgsl!("transform/pasting"), vec![]),
            Self::Survivors => (wgsl!("transform/survivors"), bins),
            Self::Placing => (wgsl!("transform/placing"), vec![]),
            Self::Chirp => (wgsl!("transform/chirp"), to_buffer),
            Self::Framing => {
                (wgsl!("restore/framing"), butterflies(FREQUENCIES, |radix| radix == FREQUENCIES))
            }
            Self::Unframing => {
                (wgsl!("restore/unframing"), butterflies(FREQUENCIES, |radix| radix == FREQUENCIES))
            }
            Self::PatchFloors => (wgsl!("restore/patch_floors"), vec![]),
            Self::PatchShrink => (wgsl!("restore/patch_shrink"), vec![]),
            Self::Overlap => (wgsl!("restore/overlap"), vec![]),
            Self::GateSums => (wgsl!("restore/gate_sums"), gates()),
            Self::GateNeighbours => (wgsl!("restore/gate_neighbours"), gates()),
            Self::TimeLevels => (wgsl!("restore/time_levels"), gates()),
            Self::GateLimits => (wgsl!("restore/gate_limits"), gates()),
            Self::TraceRatios => (wgsl!("restore/trace_ratios"), gates()),
            Self::Weighing => (wgsl!("restore/weighing"), gates()),
            Self::Count => (wgsl!("count"), vec![]),
            Self::ScatteredSmearing { widths } => (wgsl!("transform/scattered_smearing"), kernel(widths)),
            Self::Update => (wgsl!("update"), vec![]),
            Self::Nudft { adjoint } => (wgsl!("regularize/nudft"), direction(adjoint)),
            Self::SparseSolver => (wgsl!("regularize/sparse_solver"), vec![one("LANES", 64)]),
            Self::ModelWeights => (wgsl!("regularize/model_weights"), vec![one("LANES", 256)]),
            Self::Dot => (wgsl!("dot"), vec![one("LANES", 256)]),
            Self::Tally => (wgsl!("restore/tally"), bins),
            Self::Select => (wgsl!("restore/select"), bins),
            Self::Shrink => (wgsl!("restore/shrink"), vec![one("PIECE", PIECE)]),
            Self::LocalPower => (wgsl!("restore/local_power"), vec![one("PIECE", PIECE)]),
        };
        expand(template, &constants)
    }
}
