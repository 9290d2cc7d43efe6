//! Quantises and codes a layer: at a given step, or at the steps that just meet a limit.

use super::lapped::Lapped;
use super::layer::{LayerHeader, stream_bytes};
use super::rate::{Magnitudes, Metric, Search};
use super::stream::{EncoderInput, EntropyModel, Levels, StreamLayout};
use crate::Result;
use crate::array::{cells, flat, part};
use crate::codec::entropy::model::{ModelKind, Unquantised};
use crate::codec::entropy::range::Encoder;
use crate::parallel::InParallel;
use crate::runtime::Monitor;
use ndarray::Array3;

/// The Lagrange multiplier of the quantiser: the squared error, in steps, that one bit is worth.
pub(crate) const LAMBDA: f32 = 0.11;
/// A cube of up to this many samples is one tile. The second limit uses all threads sooner. It is for the quick
/// model, and for the segments of a large volume.
const UNTILED: u64 = 1 << 22;
const UNTILED_QUICK: u64 = 1 << 20;
/// A tile has about this many samples, but sides of at least so many traces. Smaller tiles make a line quicker to read,
/// but the blocks at their edges lack neighbours, which costs bytes.
const TILE_SAMPLES: usize = 1 << 18;
const MIN_TILE_SIDE: usize = 32;
/// Rate control needs this many nonempty tiles, so that later ones can make up for what earlier ones missed.
const MIN_CONTROLLED_TILES: usize = 9;
/// The round in which each of sixteen tiles, in order of cost, is coded. Each round is a fair sample of them.
const ROUNDS: [usize; 16] = [3, 1, 2, 1, 0, 1, 2, 1, 4, 1, 2, 1, 0, 1, 2, 1];
const LAST_ROUND: usize = 4;
/// The last round's step differs by at most this ratio. More would spend bytes where they help little.
const MAX_STEP_RATIO: f64 = 1.4;
/// The seed tile is coded again if its step proves to be off by more than this, as a natural logarithm.
const SEED_TOLERANCE: f64 = 0.08;
/// Upper bounds on the bytes of a layer's header, and of the length of each stream.
const LAYER_BYTES: f64 = 12.0;
const LENGTH_BYTES: f64 = 4.0;

/// A coded layer, or one stream of it.
#[derive(Default)]
pub(crate) struct Coded {
    pub bytes: Vec<u8>,
    /// The sum of the squared errors that it leaves.
    pub error: f64,
    /// The levels of each stream.
    pub levels: Vec<Levels>,
}

impl Coded {
    pub fn cost(&self, metric: Metric) -> f64 {
        if metric == Metric::Bytes { self.bytes.len() as f64 } else { self.error }
    }
}

/// Sums of the errors `magnitude − level`, in steps.
#[derive(Default)]
struct QuantisationErrors {
    squares: f64,
    /// The number of errors and their sum, for the levels of magnitude 1 and for the larger ones.
    counts: [f64; 2],
    sums: [f64; 2],
    /// The same five sums for the current block, kept apart for each time so that the loop vectorises.
    lanes: [Vec<f32>; 5],
}

impl QuantisationErrors {
    fn add(
        &mut self,
        [dims, padded_shape]: [[usize; 3]; 2],
        numbers: &[f32],
        inverse_step: f32,
        levels: &[i32],
    ) {
        let len = dims[2];
        for lane in &mut self.lanes {
            lane.clear();
            lane.resize(len, 0.0);
        }
        let [squares, ones, one_errors, larger, larger_errors] =
            self.lanes.each_mut().map(|lane| &mut lane[..len]);
        for row in
            (0..dims[0]).flat_map(|x| (0..dims[1]).map(move |y| (x * padded_shape[1] + y) * padded_shape[2]))
        {
            let numbers = &numbers[row..][..len];
            let levels = &levels[row..][..len];
            if levels.iter().fold(0, |any, level| any | level) == 0 {
                squares
                    .iter_mut()
                    .zip(numbers)
                    .for_each(|(sum, number)| *sum += (number * inverse_step).powi(2));
                continue;
            }
            for t in 0..len {
                let level = levels[t].abs() as f32;
                let error = numbers[t].abs() * inverse_step - level;
                let is_one = f32::from(level == 1.0);
                let is_larger = f32::from(level > 1.0);
                squares[t] += error * error;
                ones[t] += is_one;
                one_errors[t] += is_one * error;
                larger[t] += is_larger;
                larger_errors[t] += is_larger * error;
            }
        }
        let total = |lane: &[f32]| f64::from(lane.iter().sum::<f32>());
        self.squares += total(squares);
        self.counts = [self.counts[0] + total(ones), self.counts[1] + total(larger)];
        self.sums = [self.sums[0] + total(one_errors), self.sums[1] + total(larger_errors)];
    }

    /// Returns the mean error of each of the two classes of level, in 128ths of a step.
    fn centroids(&self) -> [i8; 2] {
        [0, 1].map(|class| (128.0 * self.sums[class] / self.counts[class].max(1.0)).round() as i8)
    }

    /// Returns the squared error once the levels are moved by `centroids`: `Σ(e − c)² = Σe² + c·(n·c − 2Σe)`.
    fn error(&self, centroids: [i8; 2]) -> f64 {
        let change = |class: usize| {
            let shift = f64::from(centroids[class]) / 128.0;
            shift * (self.counts[class] * shift - 2.0 * self.sums[class])
        };
        (self.squares + change(0) + change(1)).max(0.0)
    }
}

/// Returns the sides, in blocks, of tiles of about [`TILE_SAMPLES`] samples that are as square as the cube allows.
fn tiles(lapped: &Lapped, is_hurried: bool) -> [usize; 2] {
    let [nx, ny, nt] = lapped.shape;
    if cells(lapped.shape) <= if is_hurried { UNTILED_QUICK } else { UNTILED } {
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
    /// The histogram of each tile.
    magnitudes: Vec<Magnitudes>,
}

impl Quantiser {
    fn new(lapped: Lapped, numbers: Array3<f32>, kind: ModelKind, is_hurried: bool) -> Self {
        let layout = StreamLayout::Tiles(tiles(&lapped, is_hurried || kind == ModelKind::Quick));
        let header = LayerHeader { lapped, kind, layout };
        let of_tile = |tile: usize| {
            Magnitudes::of(part(
                numbers.view(),
                &lapped.samples(&header.layout.blocks_of(&lapped, tile).blocks),
            ))
        };
        Self { magnitudes: (0..header.streams()).in_parallel().map(of_tile), header, numbers }
    }

    pub fn of_cosines(lapped: Lapped, mut samples: Array3<f32>, kind: ModelKind, is_hurried: bool) -> Self {
        lapped.forward(&mut samples);
        Self::new(lapped, samples, kind, is_hurried)
    }

    pub fn magnitudes(&self) -> Magnitudes {
        Magnitudes::sum(&self.magnitudes)
    }

    pub fn len(&self) -> usize {
        self.numbers.len()
    }

    /// Codes one tile, and leaves `model` as a decoder will have it at the tile's end.
    fn code_tile(&self, tile: usize, step: f64, lambda: f32, model: &mut EntropyModel) -> Coded {
        let LayerHeader { lapped, kind, layout } = &self.header;
        let step = step as f32;
        let source = Unquantised { values: flat(&self.numbers), inverse_step: 1.0 / step, lambda };
        let mut encoder = Encoder::new();
        let mut errors = QuantisationErrors::default();
        let on_block = &mut |dims, numbers: &[f32], levels: &[i32]| {
            errors.add([dims, lapped.padded_shape], numbers, source.inverse_step, levels);
        };
        let mut levels = model.code(
            &mut encoder,
            lapped,
            &layout.blocks_of(lapped, tile),
            Some(EncoderInput { source, on_block }),
        );
        // A stream of zeros is not stored, so a decoder learns nothing from it.
        if levels.is_zero() {
            *model = EntropyModel::new(*kind, lapped);
        }
        levels.step = step;
        levels.centroids = if lambda == 0.0 { [0; 2] } else { errors.centroids() };
        Coded {
            bytes: stream_bytes(&levels, &encoder.finish()),
            error: errors.error(levels.centroids) * f64::from(step).powi(2),
            levels: vec![levels],
        }
    }

    fn code_seed(&self, tile: usize, step: f64, lambda: f32) -> (Coded, EntropyModel) {
        let mut model = EntropyModel::new(self.header.kind, &self.header.lapped);
        (self.code_tile(tile, step, lambda, &mut model), model)
    }

    fn code_tiles(
        &self,
        tiles: &[usize],
        step: f64,
        lambda: f32,
        model: &EntropyModel,
    ) -> Vec<(usize, Coded)> {
        let code = |&tile: &usize| (tile, self.code_tile(tile, step, lambda, &mut model.clone()));
        tiles.iter().in_parallel().one_at_a_time().map(code)
    }

    /// Returns the tiles in falling order of their estimated bytes at `step`, and how many of them take any.
    fn by_cost(&self, step: f64) -> (Vec<usize>, usize) {
        let costs: Vec<f64> = self.magnitudes.iter().map(|tile| Metric::Bytes.of(tile, step)).collect();
        let mut order: Vec<usize> = (0..costs.len()).collect();
        order.sort_by(|&a, &b| costs[b].total_cmp(&costs[a]));
        (order, costs.iter().filter(|&&cost| cost > 0.0).count())
    }

    /// Joins `streams`, each with the number of its tile, into a layer. The first is the seed.
    fn layer(&self, mut streams: Vec<(usize, Coded)>) -> Coded {
        let seed = streams[0].0;
        streams.sort_by_key(|&(tile, _)| tile);
        Coded {
            bytes: self.header.write(seed, streams.iter().map(|(_, stream)| &stream.bytes[..])),
            error: streams.iter().map(|(_, stream)| stream.error).sum(),
            levels: streams.into_iter().flat_map(|(_, stream)| stream.levels).collect(),
        }
    }

    /// Codes the layer at one `step`. If `lambda` is 0, no error exceeds half a step.
    pub fn at_step(&self, step: f64, lambda: f32) -> Coded {
        let (order, _) = self.by_cost(step);
        let (seed, model) = self.code_seed(order[0], step, lambda);
        let mut streams = vec![(order[0], seed)];
        streams.extend(self.code_tiles(&order[1..], step, lambda, &model));
        self.layer(streams)
    }

    /// Codes the layer so that its `metric` is just within the limit of `search`, and returns it with its typical step.
    /// Tiles are coded in rounds, each at the step that the earlier rounds suggest, and only the last round is
    /// searched. Returns `None` if there are too few tiles, or if the result misses.
    pub fn rate_controlled(
        &self,
        metric: Metric,
        search: &Search,
        start: f64,
        monitor: &Monitor,
    ) -> Result<Option<(f64, Coded)>> {
        let (order, nonempty) = self.by_cost(start);
        if nonempty < MIN_CONTROLLED_TILES {
            return Ok(None);
        }
        let mut rounds = vec![Vec::new(); LAST_ROUND + 1];
        for (rank, &tile) in order.iter().enumerate().skip(1) {
            rounds[if rank < nonempty { ROUNDS[rank % ROUNDS.len()] } else { 0 }].push(tile);
        }
        let overhead =
            if metric == Metric::Bytes { LAYER_BYTES + LENGTH_BYTES * order.len() as f64 } else { 0.0 };
        let sum_of = |tiles: &[usize]| Magnitudes::sum(tiles.iter().map(|&tile| &self.magnitudes[tile]));
        let used =
            |streams: &[(usize, Coded)]| streams.iter().map(|(_, stream)| stream.cost(metric)).sum::<f64>();
        // Finds the step at which `tiles` cost `total`, if they cost `ratio` times the estimate.
        let step_for = |tiles: &[usize], total: f64, ratio: f64| {
            metric.step_for(&sum_of(tiles), total / ratio).clamp(*search.steps.start(), *search.steps.end())
        };
        let limit = search.limit - overhead;

        let mut step = start;
        let ratio_of =
            |seed: &Coded, step: f64| seed.cost(metric) / metric.of(&self.magnitudes[order[0]], step);
        let (mut seed, mut model) = self.code_seed(order[0], step, LAMBDA);
        let better = step_for(&order, limit, ratio_of(&seed, step));
        if (better / step).ln().abs() > SEED_TOLERANCE {
            step = better;
            (seed, model) = self.code_seed(order[0], step, LAMBDA);
        }
        let mut ratio = ratio_of(&seed, step);
        let mut streams = vec![(order[0], seed)];
        let mut expected = 0.0;
        for round in 0..LAST_ROUND {
            monitor.report(streams.len() as f64 / order.len() as f64)?;
            step = step_for(&rounds[round..].concat(), limit - used(&streams), ratio);
            streams.extend(self.code_tiles(&rounds[round], step, LAMBDA, &model));
            expected += metric.of(&sum_of(&rounds[round]), step);
            ratio = used(&streams[1..]) / expected;
        }
        let remaining = limit - used(&streams);
        if remaining <= 0.0 || step.is_nan() {
            return Ok(None);
        }
        let last = Search {
            limit: remaining,
            tolerance: search.tolerance * search.limit / remaining / 2.0,
            steps: (step / MAX_STEP_RATIO).max(*search.steps.start())..=step * MAX_STEP_RATIO,
            ..*search
        };
        let first = step_for(&rounds[LAST_ROUND], remaining * (-last.tolerance / 2.0).exp(), ratio);
        let found = last.run(first, |step| {
            let streams = self.code_tiles(&rounds[LAST_ROUND], step, LAMBDA, &model);
            Ok((used(&streams), streams))
        })?;
        let layer = found.map(|(_, last)| self.layer(streams.into_iter().chain(last).collect()));
        Ok(layer.filter(|layer| search.accepts(layer.cost(metric))).map(|layer| (step, layer)))
    }
}

/// Codes the samples of `cube` themselves as a layer, each to within half a step.
pub(crate) fn code_samples(cube: Array3<f32>, step: f64, kind: ModelKind, is_hurried: bool) -> Coded {
    Quantiser::new(Lapped::new(cube.dim().into(), [16, 16, 64], 0), cube, kind, is_hurried).at_step(step, 0.0)
}
