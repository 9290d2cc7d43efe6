//! Quantises and codes a layer: at a given step, or at the steps that just meet a limit.

use super::lapped::Lapped;
use super::layer::{LayerHeader, stream_bytes};
use super::rate::{Magnitudes, Metric, Search};
use super::stream::{EncoderInput, EntropyModel, Levels, StreamLayout};
use crate::Result;
use crate::array::{cells, flat, part};
use crate::codec::entropy::model::{ModelKind, Unquantised};
use crate::codec::entropy::range::Encoder;
use crate::runtime::Monitor;
use ndarray::Array3;
use rayon::prelude::*;

/// The squared error, in steps, that one bit is worth when coefficients are quantised.
pub(crate) const LAMBDA: f32 = 0.11;
/// A cube of up to this many samples is one tile, which decodes in a moment. The quick model wants all threads sooner.
const UNTILED: u64 = 1 << 22;
const UNTILED_QUICK: u64 = 1 << 20;
/// The samples in a tile, and the fewest traces along its side. Smaller tiles make a line quicker to
/// read, but the blocks at their edges lack neighbours, which costs bytes.
const TILE_SAMPLES: usize = 1 << 18;
const MIN_TILE_SIDE: usize = 32;
/// With this many busy tiles, later ones can make up for what earlier ones missed, and all are coded once.
const ENOUGH_TO_STEER: usize = 24;
/// The wave in which each of sixteen tiles, in order of cost, is coded. Each wave is a fair sample of them.
const WAVES: [usize; 16] = [4, 1, 2, 1, 0, 1, 2, 1, 3, 1, 2, 1, 0, 1, 2, 1];
const LAST_WAVE: usize = 4;
/// Steering moves the last wave's step by at most this ratio. More would spend bytes where they help little.
const MOST_STEERING: f64 = 1.4;
/// The first tile is coded again if its step proves to be off by more than this, as a natural logarithm.
const SEED_SLACK: f64 = 0.08;
/// What a layer takes besides its streams, and a stream for its length, at most.
const LAYER_BYTES: f64 = 12.0;
const LENGTH_BYTES: f64 = 4.0;

/// A layer, or one stream of it.
#[derive(Default)]
pub(crate) struct Coded {
    pub bytes: Vec<u8>,
    /// The sum of the squared errors that it leaves.
    pub error: f64,
    /// Of each stream.
    pub levels: Vec<Levels>,
}

impl Coded {
    pub fn cost(&self, metric: Metric) -> f64 {
        if metric == Metric::Bytes { self.bytes.len() as f64 } else { self.error }
    }
}

/// What quantising took off the magnitudes, in steps.
#[derive(Default)]
struct QuantisationErrors {
    squares: f64,
    /// For the levels of magnitude 1, and for the larger ones: their number, and the sum.
    counts: [f64; 2],
    sums: [f64; 2],
    /// The same five, of the block at work, for each place along a row. That vectorises.
    lanes: [Vec<f32>; 5],
}

impl QuantisationErrors {
    fn add(&mut self, [dims, padded_shape]: [[usize; 3]; 2], numbers: &[f32], gain: f32, levels: &[i32]) {
        let len = dims[2];
        for lane in &mut self.lanes {
            lane.clear();
            lane.resize(len, 0.0);
        }
        let [squares, ones, of_ones, more, of_more] = self.lanes.each_mut().map(|lane| &mut lane[..len]);
        for row in
            (0..dims[0]).flat_map(|x| (0..dims[1]).map(move |y| (x * padded_shape[1] + y) * padded_shape[2]))
        {
            let numbers = &numbers[row..][..len];
            let levels = &levels[row..][..len];
            if levels.iter().fold(0, |any, level| any | level) == 0 {
                squares.iter_mut().zip(numbers).for_each(|(sum, number)| *sum += (number * gain).powi(2));
                continue;
            }
            for z in 0..len {
                let level = levels[z].abs() as f32;
                let error = numbers[z].abs() * gain - level;
                let is_one = f32::from(level == 1.0);
                let is_more = f32::from(level > 1.0);
                squares[z] += error * error;
                ones[z] += is_one;
                of_ones[z] += is_one * error;
                more[z] += is_more;
                of_more[z] += is_more * error;
            }
        }
        let total = |lane: &[f32]| f64::from(lane.iter().sum::<f32>());
        self.squares += total(squares);
        self.counts = [self.counts[0] + total(ones), self.counts[1] + total(more)];
        self.sums = [self.sums[0] + total(of_ones), self.sums[1] + total(of_more)];
    }

    fn centroids(&self) -> [i8; 2] {
        [0, 1].map(|class| (128.0 * self.sums[class] / self.counts[class].max(1.0)).round() as i8)
    }

    /// The squared error once the magnitudes are moved by `centroids`.
    fn error(&self, centroids: [i8; 2]) -> f64 {
        let change = |class: usize| {
            let shift = f64::from(centroids[class]) / 128.0;
            shift * (self.counts[class] * shift - 2.0 * self.sums[class])
        };
        (self.squares + change(0) + change(1)).max(0.0)
    }
}

/// Tiles of about [`TILE_SAMPLES`] samples, as square as the cube allows.
fn tiles(lapped: &Lapped, kind: ModelKind) -> [usize; 2] {
    let [nx, ny, nt] = lapped.shape;
    if cells(lapped.shape) <= if kind == ModelKind::Quick { UNTILED_QUICK } else { UNTILED } {
        return [lapped.counts[0], lapped.counts[1]];
    }
    let traces = TILE_SAMPLES / nt;
    let side = traces.isqrt().max(MIN_TILE_SIDE);
    let sides = [side.max(traces / ny), side.max(traces / nx)];
    [0, 1].map(|c| {
        ((sides[c] + lapped.padded_shape[c] / 3) / lapped.padded_shape[c]).clamp(1, lapped.counts[c])
    })
}

/// The numbers of a layer, ready to be coded.
pub(crate) struct Quantiser {
    header: LayerHeader,
    numbers: Array3<f32>,
    /// Those of each tile.
    magnitudes: Vec<Magnitudes>,
}

impl Quantiser {
    fn new(lapped: Lapped, numbers: Array3<f32>, kind: ModelKind) -> Self {
        let header = LayerHeader { lapped, kind, layout: StreamLayout::Tiles(tiles(&lapped, kind)) };
        let of_tile = |tile: usize| {
            Magnitudes::of(part(numbers.view(), &lapped.samples(&header.layout.walk(&lapped, tile).blocks)))
        };
        Self { magnitudes: (0..header.streams()).into_par_iter().map(of_tile).collect(), header, numbers }
    }

    pub fn of_cosines(lapped: Lapped, mut samples: Array3<f32>, kind: ModelKind) -> Self {
        lapped.forward(&mut samples);
        Self::new(lapped, samples, kind)
    }

    pub fn magnitudes(&self) -> Magnitudes {
        Magnitudes::sum(&self.magnitudes)
    }

    pub fn len(&self) -> usize {
        self.numbers.len()
    }

    /// Codes one tile, and leaves in `learnt` what a decoder will have learnt by its end.
    fn stream(&self, tile: usize, step: f64, lambda: f32, learnt: &mut EntropyModel) -> Coded {
        let LayerHeader { lapped, kind, layout } = &self.header;
        let step = step as f32;
        let source = Unquantised { values: flat(&self.numbers), gain: 1.0 / step, lambda };
        let mut encoder = Encoder::new();
        let mut errors = QuantisationErrors::default();
        let coded = &mut |dims, numbers: &[f32], levels: &[i32]| {
            errors.add([dims, lapped.padded_shape], numbers, source.gain, levels);
        };
        let mut levels = learnt.code(
            &mut encoder,
            lapped,
            &layout.walk(lapped, tile),
            Some(EncoderInput { source, coded }),
        );
        if levels.is_zero() {
            *learnt = EntropyModel::new(*kind, lapped);
        }
        levels.step = step;
        levels.centroids = if lambda == 0.0 { [0; 2] } else { errors.centroids() };
        Coded {
            bytes: stream_bytes(&levels, &encoder.finish()),
            error: errors.error(levels.centroids) * f64::from(step).powi(2),
            levels: vec![levels],
        }
    }

    fn seed(&self, tile: usize, step: f64, lambda: f32) -> (Coded, EntropyModel) {
        let mut learnt = EntropyModel::new(self.header.kind, &self.header.lapped);
        (self.stream(tile, step, lambda, &mut learnt), learnt)
    }

    fn wave(&self, tiles: &[usize], step: f64, lambda: f32, learnt: &EntropyModel) -> Vec<(usize, Coded)> {
        let code = |&tile: &usize| (tile, self.stream(tile, step, lambda, &mut learnt.clone()));
        tiles.par_iter().with_max_len(1).map(code).collect()
    }

    /// The tiles from the one that takes most bytes at `step` down, and how many of them take any.
    fn by_cost(&self, step: f64) -> (Vec<usize>, usize) {
        let costs: Vec<f64> = self.magnitudes.iter().map(|tile| Metric::Bytes.of(tile, step)).collect();
        let mut order: Vec<usize> = (0..costs.len()).collect();
        order.sort_by(|&a, &b| costs[b].total_cmp(&costs[a]));
        (order, costs.iter().filter(|&&cost| cost > 0.0).count())
    }

    /// The layer of `streams`, each with its tile. The first is the seed.
    fn layer(&self, mut streams: Vec<(usize, Coded)>) -> Coded {
        let seed = streams[0].0;
        streams.sort_by_key(|stream| stream.0);
        Coded {
            bytes: self.header.write(seed, streams.iter().map(|stream| &stream.1.bytes[..])),
            error: streams.iter().map(|stream| stream.1.error).sum(),
            levels: streams.into_iter().flat_map(|stream| stream.1.levels).collect(),
        }
    }

    /// The layer at one `step`. At a `lambda` of 0, every number ends within half of that.
    pub fn at_step(&self, step: f64, lambda: f32) -> Coded {
        let (order, _) = self.by_cost(step);
        let (seed, learnt) = self.seed(order[0], step, lambda);
        let mut streams = vec![(order[0], seed)];
        streams.extend(self.wave(&order[1..], step, lambda, &learnt));
        self.layer(streams)
    }

    /// The layer whose `metric` is just within the limit of `search`, and its usual step. Tiles are coded
    /// in waves, each at the step that the waves before suggest. It gives up if there are few, or that misses.
    pub fn steered(
        &self,
        metric: Metric,
        search: &Search,
        start: f64,
        monitor: &Monitor,
    ) -> Result<Option<(f64, Coded)>> {
        let (order, busy) = self.by_cost(start);
        if busy < ENOUGH_TO_STEER {
            return Ok(None);
        }
        let mut waves = vec![Vec::new(); LAST_WAVE + 1];
        for (rank, &tile) in order.iter().enumerate().skip(1) {
            waves[if rank < busy { WAVES[rank % WAVES.len()] } else { 0 }].push(tile);
        }
        let overhead =
            if metric == Metric::Bytes { LAYER_BYTES + LENGTH_BYTES * order.len() as f64 } else { 0.0 };
        let sum_of = |tiles: &[usize]| Magnitudes::sum(tiles.iter().map(|&tile| &self.magnitudes[tile]));
        let used =
            |streams: &[(usize, Coded)]| streams.iter().map(|stream| stream.1.cost(metric)).sum::<f64>();
        // The step at which `tiles` take `total`, if they take `ratio` times what the model says.
        let step_for = |tiles: &[usize], total: f64, ratio: f64| {
            metric.step_for(&sum_of(tiles), total / ratio).clamp(*search.steps.start(), *search.steps.end())
        };
        let limit = search.limit - overhead;

        let mut step = start;
        let (mut seed, mut learnt) = self.seed(order[0], step, LAMBDA);
        let mut ratio = seed.cost(metric) / metric.of(&self.magnitudes[order[0]], step);
        let better = step_for(&order, limit, ratio);
        if (better / step).ln().abs() > SEED_SLACK {
            step = better;
            (seed, learnt) = self.seed(order[0], step, LAMBDA);
            ratio = seed.cost(metric) / metric.of(&self.magnitudes[order[0]], step);
        }
        let mut streams = vec![(order[0], seed)];
        let mut expected = 0.0;
        for wave in 0..LAST_WAVE {
            monitor.report(streams.len() as f64 / order.len() as f64)?;
            step = step_for(&waves[wave..].concat(), limit - used(&streams), ratio);
            streams.extend(self.wave(&waves[wave], step, LAMBDA, &learnt));
            expected += metric.of(&sum_of(&waves[wave]), step);
            ratio = used(&streams[1..]) / expected;
        }
        let left = limit - used(&streams);
        if left <= 0.0 || step.is_nan() {
            return Ok(None);
        }
        let last = Search {
            limit: left,
            slack: search.slack * search.limit / left / 2.0,
            steps: (step / MOST_STEERING).max(*search.steps.start())..=step * MOST_STEERING,
            ..*search
        };
        let first = step_for(&waves[LAST_WAVE], left * (-last.slack / 2.0).exp(), ratio);
        let found = last.run(first, |step| {
            let streams = self.wave(&waves[LAST_WAVE], step, LAMBDA, &learnt);
            Ok((used(&streams), streams))
        })?;
        let layer = found.map(|found| self.layer(streams.into_iter().chain(found.1).collect()));
        Ok(layer.filter(|layer| search.accepts(layer.cost(metric))).map(|layer| (step, layer)))
    }
}

/// A layer of the samples of `cube` themselves, each to within half a step.
pub(crate) fn code_samples(cube: Array3<f32>, step: f64, kind: ModelKind) -> Coded {
    Quantiser::new(Lapped::new(cube.dim().into(), [16, 16, 64], 0), cube, kind).at_step(step, 0.0)
}
