//! Weighs erratic noise down, by the rule of `backend/weights.rs`. Nothing leaves the device.

use super::device::session::{Commands, Session, flat};
use super::records::{WeighingParams, words};
use super::{Buffer, DeviceArray, GpuEngine, Shader};
use crate::array::pieces;
use crate::array::power::{GATE, sampling_step, spans};
use crate::backend::weights::*;
use crate::runtime::meter::{ARITHMETIC, Stage};
use crate::{Error, Result};
use bytemuck::{Zeroable, bytes_of};

/// A gate takes this many bytes in the widest table.
const GATE_BYTES: usize = 16;
/// The quantiles among a gate's neighbours take about this many operations.
const OPERATIONS_PER_GATE: usize = 8000;

impl WeighingParams {
    fn new(shape: [usize; 3]) -> Self {
        Self {
            shape: words(shape),
            gates_per_trace: spans(shape[2]).len() as u32,
            spike: SPIKE,
            bad_trace: BAD_TRACE,
            noisy_trace: NOISY_TRACE,
            noisy_gate: NOISY_GATE,
            roughness: ROUGHNESS,
            faint: FAINT,
            ..Self::zeroed()
        }
    }

    fn gate_of(&self, sample: usize) -> usize {
        let nt = self.shape[2] as usize;
        let gates_per_trace = self.gates_per_trace as usize;
        sample / nt * gates_per_trace + (sample % nt / GATE).min(gates_per_trace - 1)
    }

    /// Runs `shader` once for each of `tasks`.
    fn run(
        self,
        commands: &mut Commands<'_>,
        shader: Shader,
        tasks: usize,
        buffers: &[&Buffer],
    ) -> Result<()> {
        let bindings: Vec<_> = buffers.iter().map(|buffer| buffer.bind()).collect();
        let params = Self { task_count: tasks as u32, ..self };
        commands.dispatch(shader, bytes_of(&params), &bindings, flat(tasks))
    }
}

impl GpuEngine {
    /// Returns the weighed residual of `data`. The shaders that it runs are numbered as steps 1 to 6.
    pub(super) fn weigh(
        &self,
        shape: [usize; 3],
        data: &DeviceArray,
        signal: &DeviceArray,
    ) -> Result<DeviceArray> {
        let common = WeighingParams::new(shape);
        let traces = shape[0] * shape[1];
        let samples = traces * shape[2];
        let gates_per_trace = common.gates_per_trace as usize;
        let gates = traces * gates_per_trace;
        if GATE_BYTES * gates > self.session.gpu.max_binding() {
            return Err(Error::TooLarge(format!(
                "shape {shape:?} has too many traces for this GPU's buffers; cut it into segments"
            )));
        }
        let sums = self.session.zeroed_buffer(GATE_BYTES * gates)?;
        let limits = self.session.scratch(GATE_BYTES * gates)?;
        let neighbours = self.session.scratch(8 * gates)?;
        let levels = self.session.scratch(8 * gates_per_trace)?;
        let weighed = self.array(samples, Session::scratch)?;
        let chunks = || pieces(samples, self.blocks.chunk_len).enumerate();
        let add_sums = |commands: &mut Commands<'_>, is_limited: bool| {
            chunks().try_for_each(|(n, part)| {
                let first = common.gate_of(part.start);
                let params = WeighingParams {
                    first_sample: part.start as u32,
                    sample_count: part.len() as u32,
                    first_task: first as u32,
                    is_limited: is_limited.into(),
                    ..common
                };
                let buffers = [&data.chunks[n], &signal.chunks[n], &limits, &sums];
                params.run(commands, Shader::GateSums, common.gate_of(part.end - 1) + 1 - first, &buffers)
            })
        };
        let operations = OPERATIONS_PER_GATE * gates;
        self.session.submit(Stage::new(ARITHMETIC, 28 * samples, operations), |commands| {
            add_sums(commands, false)?;
            commands.in_parts(0..gates, operations as u64, |commands, part| {
                let params = WeighingParams { first_task: part.start as u32, ..common };
                params.run(commands, Shader::GateNeighbours, part.len(), &[&sums, &neighbours])
            })?;
            let of_traces = WeighingParams { sampling_step: sampling_step(traces) as u32, ..common };
            of_traces.run(commands, Shader::TimeLevels, 2 * gates_per_trace, &[&sums, &levels])?;
            common.run(commands, Shader::GateLimits, gates, &[&sums, &neighbours, &levels, &limits])?;
            let of_gates = WeighingParams { sampling_step: sampling_step(gates_per_trace) as u32, ..common };
            of_gates.run(commands, Shader::TraceRatios, traces, &[&limits])?;
            add_sums(commands, true)?;
            chunks().try_for_each(|(n, part)| {
                let params = WeighingParams {
                    first_sample: part.start as u32,
                    sample_count: part.len() as u32,
                    ..common
                };
                let buffers = [&data.chunks[n], &signal.chunks[n], &limits, &sums, &weighed.chunks[n]];
                params.run(commands, Shader::Weighing, part.len(), &buffers)
            })
        })?;
        Ok(weighed)
    }
}
