//! Every shader, and how each is specialised.

use super::template::expand;
use crate::backend::{BINS, FIRST_BIN};
use crate::fft::prime_factors;

/// The largest butterfly that one invocation holds in registers.
pub(super) const MAX_RADIX: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Shader {
    Preprocessing { adjoint: bool },
    HalfSpectrum { adjoint: bool },
    Fft { radix: usize, spans: bool },
    GatheredSmearing { widths: [usize; 3] },
    Windowing,
    ScatteredSmearing { widths: [usize; 3] },
    Update,
    Dot,
    Tally,
    Select,
    Shrink,
    LocalPower,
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
    /// Every specialisation that a plan can ask for.
    #[cfg(test)]
    pub fn all() -> Vec<Self> {
        let mut all = vec![
            Self::Windowing,
            Self::Update,
            Self::Dot,
            Self::Tally,
            Self::Select,
            Self::Shrink,
            Self::LocalPower,
            Self::SparseSolver,
            Self::ModelWeights,
        ];
        for flag in [false, true] {
            all.extend([
                Self::Preprocessing { adjoint: flag },
                Self::HalfSpectrum { adjoint: flag },
                Self::Nudft { adjoint: flag },
            ]);
            let radices = (1..=MAX_RADIX).filter(|&radix| crate::fft::is_fast(radix));
            all.extend(radices.map(|radix| Self::Fft { radix, spans: flag }));
        }
        for w in 4..=crate::usfft::Kernel::MAX_WIDTH {
            for widths in [[w, w, w], [1, w, w], [w, 1, w], [1, 1, w]] {
                all.extend([Self::GatheredSmearing { widths }, Self::ScatteredSmearing { widths }]);
            }
        }
        all
    }

    pub fn source(self) -> String {
        let one = |name: &'static str, value: usize| (name, vec![value]);
        let direction = |adjoint: bool| vec![one("ADJOINT", adjoint.into())];
        let kernel = |[x, y, z]: [usize; 3]| {
            vec![one("WX", x), one("WY", y), one("WZ", z), one("DEGREE", z + 1), one("PARTS", z.div_ceil(4))]
        };
        let bins = vec![one("BINS", BINS), one("FIRSTBIN", FIRST_BIN as usize)];
        let (template, constants) = match self {
            Self::Preprocessing { adjoint } => (wgsl!("preprocessing"), direction(adjoint)),
            Self::HalfSpectrum { adjoint } => (wgsl!("half_spectrum"), direction(adjoint)),
            Self::Fft { radix, spans } => {
                let primes = prime_factors(radix);
                let done = (0..primes.len()).map(|s| primes[..s].iter().product()).collect();
                let sizes = [one("R", radix), one("SPANS", spans.into()), one("STAGES", primes.len())];
                (wgsl!("fft"), [&sizes[..], &[("P", primes), ("D", done)]].concat())
            }
            Self::GatheredSmearing { widths } => (wgsl!("gathered_smearing"), kernel(widths)),
            Self::Windowing => (wgsl!("windowing"), vec![]),
            Self::ScatteredSmearing { widths } => (wgsl!("scattered_smearing"), kernel(widths)),
            Self::Update => (wgsl!("update"), vec![]),
            Self::Nudft { adjoint } => (wgsl!("nudft"), direction(adjoint)),
            Self::SparseSolver => (wgsl!("sparse_solver"), vec![]),
            Self::ModelWeights => (wgsl!("model_weights"), vec![]),
            Self::Dot => (wgsl!("dot"), vec![]),
            Self::Tally => (wgsl!("tally"), bins),
            Self::Select => (wgsl!("select"), bins),
            Self::Shrink => (wgsl!("shrink"), vec![]),
            Self::LocalPower => (wgsl!("local_power"), vec![]),
        };
        expand(template, &constants)
    }
}
