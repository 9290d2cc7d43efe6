//! Measures the error of decoded samples: overall, and in tiles of place and time about their local mean.

use super::format::group::Group;
use super::report::{Tile, TimeWindow, Weakness};
use crate::array::signal::Moments;
use crate::array::{Comparison, Region, flat, hull, overlap, pieces, sides};
use crate::parallel::InParallel;
use crate::wire::wire_struct;
use ndarray::Array3;
use std::array::from_fn;
use std::ops::Range;

/// Traces are cut into this many windows, or into fewer if those would be shorter than a wavelet.
const MAX_WINDOWS: usize = 5;
const MIN_WINDOW_LEN: usize = 16;
/// A cube is cut into this many tiles along each side, and a section into four times as many.
const TILES_ALONG_SIDE: usize = 8;
const MIN_TILE_SIDE: usize = 4;
/// The SNRs of the windows of single traces are counted in this many bins from 0 dB up, each this many dB wide.
const BINS: usize = 40;
const BIN_WIDTH: f64 = 3.0;
/// A window is modelled, and silent between its events, if this many samples in a row vary by less than this fraction
/// of its deviation. Recorded data has noise there.
const PROBE_LEN: usize = 4;
const SILENT_RANGE: f64 = 1e-3;
/// A tile of such windows does not count unless it has this fraction of the energy.
const SILENT_FRACTION: f64 = 1e-9;
/// A parallel task takes this many traces, which pays for handing it to a thread.
const TASK_TRACES: usize = 256;

/// Where the traces of a cube lie in their volume.
#[derive(Clone, Copy)]
pub(super) struct Placement<'a> {
    pub volume_shape: [usize; 3],
    pub segment: &'a Region,
    /// The group that the cube holds, unless it is the segment itself.
    pub group: Option<&'a Group>,
}

/// The division of a volume into tiles.
#[derive(Clone, Copy)]
struct TileGrid {
    shape: [usize; 3],
    counts: [usize; 3],
}

impl TileGrid {
    fn new(shape @ [nx, ny, nt]: [usize; 3]) -> Self {
        let most = TILES_ALONG_SIDE * if nx.min(ny) == 1 { 4 } else { 1 };
        let [along_x, along_y] = [nx, ny].map(|len| (len / MIN_TILE_SIDE).clamp(1, most));
        Self { shape, counts: [along_x, along_y, (nt / MIN_WINDOW_LEN).clamp(1, MAX_WINDOWS)] }
    }

    fn range(&self, axis: usize, n: usize) -> Range<usize> {
        let edge = |n: usize| (n as u64 * self.shape[axis] as u64 / self.counts[axis] as u64) as usize;
        edge(n)..edge(n + 1)
    }

    fn place_of(&self, cell: [usize; 2]) -> [usize; 2] {
        from_fn(|c| (((cell[c] as u64 + 1) * self.counts[c] as u64 - 1) / self.shape[c] as u64) as usize)
    }
}

/// The sums of one tile.
#[derive(Clone, Copy)]
struct TileSums {
    /// The energy is about the mean of each trace within the tile.
    energy: f64,
    error: f64,
    samples: u64,
    /// The samples by the SNR of their own trace within the tile. Silent ones are left out.
    by_snr: [u64; BINS],
}
wire_struct!(TileSums { energy, error, samples, by_snr });

impl TileSums {
    const EMPTY: Self = Self { energy: 0.0, error: 0.0, samples: 0, by_snr: [0; BINS] };

    fn add_window(&mut self, samples: &[f32], moments: Moments, error: f64) {
        self.energy += moments.energy;
        self.error += error;
        self.samples += moments.count as u64;
        let len = PROBE_LEN.min(samples.len());
        let silent_range = (SILENT_RANGE * moments.deviation()) as f32;
        let is_silent = [0, 1, 2].iter().any(|half| {
            let probe = &samples[half * (samples.len() - len) / 2..][..len];
            !probe.iter().any(|sample| (sample - probe[0]).abs() > silent_range)
        });
        if moments.energy > 0.0 && !is_silent {
            let bin = (10.0 * ((moments.energy / error) as f32).log10() / BIN_WIDTH as f32) as usize;
            self.by_snr[bin.min(BINS - 1)] += moments.count as u64;
        }
    }

    fn and(self, other: &Self) -> Self {
        Self {
            energy: self.energy + other.energy,
            error: self.error + other.error,
            samples: self.samples + other.samples,
            by_snr: from_fn(|bin| self.by_snr[bin] + other.by_snr[bin]),
        }
    }

    fn snr(&self) -> f64 {
        10.0 * (self.energy / self.error).log10()
    }

    /// Returns the number of samples below `snr`. The last bin holds the exact ones too, and is never below.
    fn samples_below(&self, snr: f64) -> f64 {
        let part_of = |bin: usize| (snr / BIN_WIDTH - bin as f64).clamp(0.0, 1.0) * self.by_snr[bin] as f64;
        (0..BINS - 1).map(part_of).sum()
    }

    /// Returns whether it has an error, and is not silent in a volume of this `energy`.
    fn counts(&self, energy: f64) -> bool {
        let is_recorded = 2 * self.by_snr.iter().sum::<u64>() > self.samples;
        self.error > 0.0 && (is_recorded || self.energy > SILENT_FRACTION * energy)
    }
}

/// The sums of some tiles.
#[derive(Clone, Default)]
pub(super) struct Tiles {
    /// The place of each column of tiles, and its tiles from the top down.
    columns: Vec<([usize; 2], [TileSums; MAX_WINDOWS])>,
    /// The most energy that one trace has within a tile, and that trace's cell.
    strongest: (f64, [usize; 2]),
}
wire_struct!(Tiles { columns, strongest });

impl Tiles {
    fn column(&mut self, place: [usize; 2]) -> &mut [TileSums; MAX_WINDOWS] {
        let at = self.columns.iter().rposition(|(known, _)| *known == place).unwrap_or_else(|| {
            self.columns.push((place, [TileSums::EMPTY; MAX_WINDOWS]));
            self.columns.len() - 1
        });
        &mut self.columns[at].1
    }

    pub fn add(&mut self, other: &Self) {
        for (place, more) in &other.columns {
            let column = self.column(*place);
            *column = from_fn(|n| column[n].and(&more[n]));
        }
        if other.strongest.0 > self.strongest.0 {
            self.strongest = other.strongest;
        }
    }

    /// Returns each tile of a volume of `shape` with its sums.
    fn all(&self, shape: [usize; 3]) -> impl Iterator<Item = (Tile, &TileSums)> + Clone {
        let grid = TileGrid::new(shape);
        self.columns.iter().flat_map(move |&([x, y], ref column)| {
            column[..grid.counts[2]].iter().enumerate().map(move |(t, sums)| {
                let region: Region = from_fn(|c| grid.range(c, [x, y, t][c]));
                (
                    Tile {
                        start: from_fn(|c| region[c].start),
                        end: from_fn(|c| region[c].end),
                        snr: sums.snr(),
                    },
                    sums,
                )
            })
        })
    }

    fn total<'a>(tiles: impl Iterator<Item = (Tile, &'a TileSums)>) -> TileSums {
        tiles.fold(TileSums::EMPTY, |total, (_, sums)| total.and(sums))
    }

    pub fn worst_tile(&self, shape: [usize; 3]) -> Option<Tile> {
        let energy = Self::total(self.all(shape)).energy;
        let counted = self.all(shape).filter(|(_, sums)| sums.counts(energy));
        counted.map(|(tile, _)| tile).min_by(|a, b| a.snr.total_cmp(&b.snr))
    }

    pub fn worst_window(&self, shape: [usize; 3]) -> Option<TimeWindow> {
        let energy = Self::total(self.all(shape)).energy;
        let grid = TileGrid::new(shape);
        let window = |n: usize| {
            let Range { start, end } = grid.range(2, n);
            let sums = Self::total(self.all(shape).filter(|(tile, _)| tile.start[2] == start));
            sums.counts(energy).then(|| TimeWindow { start, end, snr: sums.snr() })
        };
        (0..grid.counts[2]).filter_map(window).min_by(|a, b| a.snr.total_cmp(&b.snr))
    }

    /// Finds what lies below `snr` in a volume of `shape`.
    pub fn weakness(&self, shape: [usize; 3], snr: f64) -> Weakness {
        // One window of one trace has this fraction of a volume's energy only if it holds a spike.
        const OUTLIER_FRACTION: f64 = 0.25;
        let fraction_of = |sums: &TileSums| sums.samples_below(snr) / sums.samples.max(1) as f64;
        let total = Self::total(self.all(shape));
        let most = self.all(shape).map(|(_, sums)| fraction_of(sums)).fold(0.0, f64::max);
        let weak = self.all(shape).filter(|(_, sums)| fraction_of(sums) > 0.5 * most);
        let region: Region = from_fn(|c| hull(weak.clone().map(|(tile, _)| tile.start[c]..tile.end[c])));
        let extent = Tile { start: from_fn(|c| region[c].start), end: from_fn(|c| region[c].end), snr };
        let (energy, cell) = self.strongest;
        Weakness {
            fraction: fraction_of(&total),
            extent: (most > 0.0).then_some(extent),
            outlier: (energy > OUTLIER_FRACTION * total.energy && self.columns.len() > 1)
                .then_some((cell, energy / total.energy)),
        }
    }
}

/// The error of some samples, overall and in tiles.
#[derive(Clone, Default)]
pub(super) struct Quality {
    pub all: Comparison,
    pub tiles: Tiles,
}
wire_struct!(Quality { all, tiles });

impl Quality {
    /// Compares `decoded` with the marked `reference`. The overall energy is about zero.
    pub fn of(reference: &Array3<f32>, decoded: &Array3<f32>, placement: Placement<'_>) -> Self {
        let Placement { volume_shape, segment: segment @ [xs, ys, times], group } = placement;
        let [nx, ny, nt] = sides(segment);
        let grid = TileGrid::new(volume_shape);
        let windows: Vec<Range<usize>> =
            (0..grid.counts[2]).map(|n| overlap(&grid.range(2, n), times)).collect();
        let of_task = |traces: Range<usize>| {
            let mut quality = Self::default();
            for n in traces {
                let (trace, first) = group.map_or((n, n * nt), |group| group.place_of(n));
                let cell = [xs.start + trace / ny, ys.start + trace % ny];
                let mut strongest = 0.0f64;
                let column = quality.tiles.column(grid.place_of(cell));
                for (sums, window) in column.iter_mut().zip(&windows).filter(|(_, window)| !window.is_empty())
                {
                    let [ours, theirs] = [reference, decoded]
                        .map(|cube| &flat(cube)[first + window.start - times.start..][..window.len()]);
                    let (comparison, moments) = Comparison::with_moments(ours, theirs);
                    quality.all = quality.all.and(comparison);
                    sums.add_window(ours, moments, comparison.error);
                    strongest = strongest.max(moments.energy);
                }
                if strongest > quality.tiles.strongest.0 {
                    quality.tiles.strongest = (strongest, cell);
                }
            }
            quality
        };
        let mut quality = Self::default();
        for task in pieces(group.map_or(nx * ny, Group::len), TASK_TRACES).in_parallel().map(of_task) {
            quality.add(&task);
        }
        quality
    }

    pub fn add(&mut self, other: &Self) {
        self.all = self.all.and(other.all);
        self.tiles.add(&other.tiles);
    }
}

#[test]
fn every_cell_lies_in_its_tile() {
    for len in [1, 7, 8, 37, 1000] {
        let grid = TileGrid::new([len, 9, 20]);
        assert!((0..len).all(|x| grid.range(0, grid.place_of([x, 0])[0]).contains(&x)), "{len}");
    }
}
