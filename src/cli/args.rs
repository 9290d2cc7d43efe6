//! The commands and their flags.

use super::units::{self, MuteRanges, Quantity, QuantityRange};
use super::values::{
    LineByte, NumberList, RegionBounds, line_byte, numbers, percentile, region, size, spacing,
};
use crate::{Backend, ByteOrder, Effort, Null, SampleFormat};
use clap::{Args, Parser, Subcommand, ValueEnum};
use std::path::PathBuf;

/// Compress, denoise and interpolate seismic data, on any GPU or none.
///
/// Reads SEG-Y, SU, .npy, raw samples and its own .wpk; the extension gives the kind. Compression is lossy.
#[derive(Parser)]
#[command(
    name = "wavepackets",
    version,
    after_help = "Examples:
  wavepackets compress survey.sgy survey.wpk --snr 25
  wavepackets decompress survey.wpk restored.sgy
  wavepackets compare survey.sgy survey.wpk --plot loss.png

Exit codes: 0 done, 1 failed, 2 wrong usage, 130 interrupted."
)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Args)]
#[command(next_help_heading = "Common options")]
pub struct Common {
    /// auto (a hardware GPU, else the CPU), cpu, vulkan, metal, dx12 or gl
    #[arg(long, global = true, default_value = "auto")]
    pub backend: Backend,
    /// One of the adapters that `devices` lists, by its number or a part of its name
    #[arg(long, global = true, value_name = "N|NAME")]
    pub adapter: Option<String>,
    /// The most memory to use, as in 512M or 2G [default: half of what is free]
    #[arg(long, global = true, value_name = "SIZE", value_parser = size)]
    pub memory: Option<u64>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Print no progress and no closing summary
    #[arg(long, short, global = true)]
    pub quiet: bool,
    /// Replace the output if it exists
    #[arg(long, short, global = true)]
    pub force: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Reading the input")]
pub struct ReadFlags {
    /// The shape of raw samples, or of SEG-Y with no line numbers; time last, as in 256,256,1000
    #[arg(long, value_name = "X,Y,T", value_parser = numbers)]
    pub shape: Option<NumberList>,
    /// ibm, ieee, f16, f64, i8, i16, i24, i32, i64 or u8 to u64 [default: as the header says; ieee if raw]
    #[arg(long, value_name = "FORMAT", alias = "format")]
    pub sample_format: Option<SampleFormat>,
    /// big or little [default: detected; little if raw]
    #[arg(long, value_name = "ORDER", alias = "endian")]
    pub byte_order: Option<ByteOrder>,
    /// The trace-header byte, from 1, where the inline number starts, with a type if need be, as in 189:i16 [default: detected]
    #[arg(long, value_name = "BYTE", value_parser = line_byte)]
    pub inline_byte: Option<LineByte>,
    /// The same for the crossline number
    #[arg(long, value_name = "BYTE", value_parser = line_byte)]
    pub crossline_byte: Option<LineByte>,
    /// The value that stands for no data, or none [default: -999.25, 1e30 and the like, where they stand out]
    #[arg(long, value_name = "VALUE", allow_hyphen_values = true)]
    pub null: Option<Null>,
    /// The last axis is depth, and the headers' interval is in millimetres
    #[arg(long)]
    pub depth: bool,
    /// Work on each gather, or each place along the first axis, alone
    #[arg(long)]
    pub gathers: bool,
    /// The sample interval where the input has none: microseconds, or as in 2ms or 5m [default for new headers: 4000]
    #[arg(long, value_name = "INTERVAL", value_parser = units::sample_interval)]
    pub sample_interval: Option<Quantity>,
    /// The distance between traces, for velocities, as in 25m or 25,12.5m [default: from the headers]
    #[arg(long, value_name = "DISTANCE", value_parser = units::trace_spacing)]
    pub trace_spacing: Option<[f64; 2]>,
    /// Go on with the whole traces of a truncated file
    #[arg(long)]
    pub allow_truncated: bool,
    /// Read NaN and infinite samples as zero
    #[arg(long)]
    pub zero_nan: bool,
    /// Apply the weights and delays in the trace headers even if the samples speak against them
    #[arg(long)]
    pub trust_headers: bool,
    /// Read the damaged or lost segments of a .wpk file as zeros
    #[arg(long)]
    pub skip_damaged: bool,
}

/// A job from one file to another.
#[derive(Args)]
pub struct JobFiles {
    /// The file to read, or - for standard input
    #[arg(value_name = "IN")]
    pub input: PathBuf,
    /// The file to write
    #[arg(value_name = "OUT")]
    pub output: PathBuf,
    /// The format of the output's samples, such as ieee, ibm or i16 [default: the input's; ieee for arrays]
    #[arg(long, value_name = "FORMAT")]
    pub output_format: Option<SampleFormat>,
    #[command(flatten)]
    pub reading: ReadFlags,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct Targets {
    /// Bits a sample for the whole file; 32-bit samples at 0.5 shrink 64 times
    #[arg(long, value_name = "B", allow_negative_numbers = true)]
    pub bits: Option<f64>,
    /// The signal-to-noise ratio to reach
    #[arg(long, value_name = "DB", allow_negative_numbers = true)]
    pub snr: Option<f64>,
    /// The most by which any sample may change; 0 keeps every byte
    #[arg(long, value_name = "E", allow_negative_numbers = true)]
    pub max_error: Option<f64>,
    /// Wave-packet coefficients to keep for each sample, as in 0.02
    #[arg(long, value_name = "CR", allow_negative_numbers = true)]
    pub keep: Option<f64>,
}

/// A block of a volume.
#[derive(Args)]
pub struct RegionFlags {
    /// Samples along each axis, from 0 and without the end, as in 0:64,:,100:200
    #[arg(long, value_parser = region, conflicts_with_all = ["inlines", "crosslines", "times"])]
    pub region: Option<RegionBounds>,
    /// The first and the last inline or record, by its number, as in 100:120
    #[arg(long, value_name = "FIRST:LAST", value_parser = units::lines, allow_hyphen_values = true)]
    pub inlines: Option<QuantityRange>,
    /// The same for crosslines, channels, or the CDPs of a line
    #[arg(long, value_name = "FIRST:LAST", value_parser = units::lines, allow_hyphen_values = true)]
    pub crosslines: Option<QuantityRange>,
    /// The first and the last time or depth, as in 800:1200ms
    #[arg(long, value_name = "FIRST:LAST", value_parser = units::times, allow_hyphen_values = true, alias = "depths")]
    pub times: Option<QuantityRange>,
}

/// The events that an f-k filter keeps.
#[derive(Args)]
pub struct FanFlags {
    /// The steepest dip that is kept whole, in samples a trace, or with a unit, as in 4ms
    #[arg(long, value_name = "D", value_parser = units::dip, allow_hyphen_values = true, group = "limit")]
    pub max_dip: Option<Quantity>,
    /// The lowest apparent velocity that is kept whole, as in 1200m/s
    #[arg(long, value_name = "V", value_parser = units::velocity, allow_hyphen_values = true, group = "limit")]
    pub min_velocity: Option<f64>,
    /// The gain falls to zero at 1 + TAPER times that dip
    #[arg(long, default_value_t = 0.25)]
    pub taper: f64,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Gain {
    /// The amplitudes as they are
    None,
    /// Each sample over the RMS of a window around it
    Agc,
    /// Each trace over its own RMS
    Trace,
}

/// How samples are drawn.
#[derive(Args)]
pub struct View {
    /// The sample that the slices pass through [default: the middle]
    #[arg(long, value_name = "X,Y,T", value_parser = numbers)]
    pub at: Option<NumberList>,
    /// The gain that the picture has
    #[arg(long, default_value = "none", ignore_case = true)]
    pub gain: Gain,
    /// The percentile of the amplitudes at which the colours saturate
    #[arg(long, value_name = "PERCENT", default_value = "99", value_parser = percentile)]
    pub clip: f64,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Subject {
    /// Three slices through the samples
    Slices,
    /// The mean amplitude spectrum of a line or a gather
    Spectrum,
    /// Its f-k spectrum, with the filter of --max-dip or --min-velocity drawn on it
    Fk,
    /// The boxes that tile the spectrum
    Tiling,
    /// One wave packet
    Packet,
    /// Where the largest coefficients lie
    Coefficients,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum NormFlag {
    L1,
    L2,
}

#[derive(Subcommand)]
pub enum Command {
    /// Compress a file. This is lossy unless --max-error is 0, but every header is kept exactly
    #[command(after_help = "Examples:
  wavepackets compress survey.sgy survey.wpk --bits 0.5
  wavepackets compress shots.sgy shots.wpk --snr 30 --balance
  wavepackets compress cube.npy cube.wpk --max-error 0.01 --effort best")]
    Compress {
        #[command(flatten)]
        target: Targets,
        /// Make the error follow the local amplitude, so that weak data survives; with --snr or --bits
        #[arg(long, conflicts_with_all = ["max_error", "keep"])]
        balance: bool,
        /// How long to search: fast, default or best
        #[arg(long, default_value = "default")]
        effort: Effort,
        /// The longest sides of a segment; damage costs a whole one
        #[arg(long, value_name = "X,Y,T", value_parser = numbers)]
        segment: Option<NumberList>,
        #[command(flatten)]
        files: JobFiles,
    },
    /// Decompress a .wpk file, or a region of it
    #[command(after_help = "Examples:
  wavepackets decompress survey.wpk restored.sgy
  wavepackets decompress survey.wpk part.npy --region 0:64,:,100:200
  wavepackets decompress survey.wpk part.sgy --inlines 100:120 --times 800:1200ms")]
    Decompress {
        #[command(flatten)]
        part: RegionFlags,
        #[command(flatten)]
        files: JobFiles,
    },
    /// Remove random noise, and mute chosen frequencies and directions
    #[command(after_help = "Examples:
  wavepackets denoise noisy.sgy clean.sgy --removed noise.sgy
  wavepackets denoise shots.sgy clean.sgy --gathers --mute frequency=0:15Hz,velocity=0:800m/s")]
    Denoise {
        /// Multiplies the estimated noise: 2 removes more, 0 only the mutes
        #[arg(long, default_value_t = 1.0, allow_negative_numbers = true)]
        strength: f64,
        /// Remove what lies within ranges of frequency (Hz; bare, cycles a sample), velocity (m/s), dip (ms a trace; bare, degrees) and azimuth (degrees); repeatable
        #[arg(long, value_name = "NAME=LOW:HIGH,...", value_parser = units::mute)]
        mute: Vec<MuteRanges>,
        /// Also write what was taken out
        #[arg(long, value_name = "FILE")]
        removed: Option<PathBuf>,
        #[command(flatten)]
        files: JobFiles,
    },
    /// Fill absent and dead traces; recorded ones are kept bit for bit
    #[command(after_help = "Examples:
  wavepackets interpolate gappy.sgy filled.sgy
  wavepackets interpolate coarse.sgy fine.sgy --factor 1,2")]
    Interpolate {
        /// A 2D .npy file that is not zero for more traces to replace
        #[arg(long, value_name = "FILE")]
        mask: Option<PathBuf>,
        /// Make the grid this many times as fine along the first two axes, as in 1,2; one number stands for both
        #[arg(long, value_name = "A,B", value_parser = super::values::factors)]
        factor: Option<[usize; 2]>,
        /// Wide holes gain from more
        #[arg(long, default_value_t = 20)]
        rounds: usize,
        #[command(flatten)]
        files: JobFiles,
    },
    /// Write a file as another kind, under other headers, or with its axes in another order
    #[command(after_help = "Examples:
  wavepackets convert survey.sgy cube.npy
  wavepackets convert edited.npy edited.sgy --template survey.sgy --output-format ieee
  wavepackets convert survey.sgy slices.npy --axes 2,0,1 --memory 1G")]
    Convert {
        /// The input's axes in their new order, as numpy.transpose takes them
        #[arg(long, value_parser = numbers, conflicts_with_all = ["region", "inlines", "crosslines", "times"])]
        axes: Option<NumberList>,
        /// A SEG-Y or SU file of the same shape, whose headers the output gets
        #[arg(long, value_name = "HEADERS.sgy", conflicts_with_all = ["axes", "region", "inlines", "crosslines", "times"])]
        template: Option<PathBuf>,
        #[command(flatten)]
        part: RegionFlags,
        #[command(flatten)]
        files: JobFiles,
    },
    /// Remove steep events with an f-k filter; a prestack file is filtered gather by gather
    #[command(group = clap::ArgGroup::new("limit").required(true), after_help = "Examples:
  wavepackets fk shots.sgy filtered.sgy --min-velocity 1200m/s
  wavepackets fk stack.sgy filtered.sgy --max-dip 4ms")]
    Fk {
        #[command(flatten)]
        fan: FanFlags,
        #[command(flatten)]
        files: JobFiles,
    },
    /// Predict prestack traces on a regular grid, or at a template's positions (5D interpolation)
    #[command(after_help = "Examples:
  wavepackets regularize shots.sgy regular.sgy
  wavepackets regularize shots.sgy matched.sgy --template baseline.sgy --data-norm l1")]
    Regularize {
        /// A SEG-Y or SU file whose trace headers give the positions
        #[arg(long, value_name = "GEOMETRY.sgy")]
        template: Option<PathBuf>,
        /// The grid's spacing in midpoint x and y and offset x and y [default: found from the positions]
        #[arg(long, value_name = "MX,MY,OX,OY", value_parser = spacing)]
        spacing: Option<[f64; 4]>,
        /// The direction of the grid's first axis, from x towards y [default: found]
        #[arg(long, value_name = "DEGREES", allow_negative_numbers = true)]
        azimuth: Option<f64>,
        /// l1 favours few plane waves
        #[arg(long, default_value = "l1", ignore_case = true)]
        model_norm: NormFlag,
        /// l1 resists spikes and noisy traces
        #[arg(long, default_value = "l2", ignore_case = true)]
        data_norm: NormFlag,
        /// Solves of each frequency
        #[arg(long, default_value_t = 1)]
        reweightings: usize,
        /// Conjugate-gradient steps in each solve
        #[arg(long, default_value_t = 16)]
        iterations: usize,
        #[command(flatten)]
        files: JobFiles,
    },
    /// Describe a file: its format, geometry, amplitudes and text header
    #[command(after_help = "Example:\n  wavepackets info survey.sgy")]
    Info {
        file: PathBuf,
        /// Read the amplitudes even of a file of more than 2²⁶ samples
        #[arg(long)]
        statistics: bool,
        #[command(flatten)]
        reading: ReadFlags,
    },
    /// Give the SNR and the largest error of B against A; either may be a .wpk file
    #[command(after_help = "Example:\n  wavepackets compare survey.sgy survey.wpk --plot loss.png")]
    Compare {
        a: PathBuf,
        b: PathBuf,
        /// Also draw both, their difference, and the SNR against time
        #[arg(long, value_name = "OUT.png")]
        plot: Option<PathBuf>,
        #[command(flatten)]
        view: View,
        #[command(flatten)]
        reading: ReadFlags,
    },
    /// Draw slices of a file, its spectrum, its tiling, one packet, or its large coefficients
    #[command(after_help = "Examples:
  wavepackets plot survey.sgy slices.png --at 100,200,350
  wavepackets plot shots.sgy shot.png --gain agc --clip 98
  wavepackets plot shots.sgy fk.png --show fk --min-velocity 1200m/s
  wavepackets plot cube.npy packet.png --show packet --box 40")]
    Plot {
        file: PathBuf,
        #[arg(value_name = "OUT.png")]
        output: PathBuf,
        /// What to draw
        #[arg(long, default_value = "slices")]
        show: Subject,
        #[command(flatten)]
        view: View,
        #[command(flatten)]
        fan: FanFlags,
        /// The box of the packet [default: a dipping one of middle scale]
        #[arg(long = "box", value_name = "N")]
        box_index: Option<usize>,
        /// The coefficients to show for each sample
        #[arg(long, value_name = "CR", default_value_t = 0.02)]
        keep: f64,
        #[command(flatten)]
        reading: ReadFlags,
    },
    /// List the back ends on this machine
    Devices {
        /// Run every shader on each GPU, compare the results with the CPU's, and print a report
        #[arg(long)]
        check: bool,
    },
    /// Time the transform on every back end, or on the one that --backend names
    #[command(after_help = "Example:\n  wavepackets bench cube.npy --sampling rotated,grid --json")]
    Bench {
        /// The cube to transform [default: a made-up one of 128³]
        #[arg(value_name = "IN")]
        input: Option<PathBuf>,
        /// rotated, grid, or both with a comma between them
        #[arg(long, value_name = "NAME", value_delimiter = ',', default_value = "rotated")]
        sampling: Vec<crate::Sampling>,
        #[command(flatten)]
        reading: ReadFlags,
    },
}
