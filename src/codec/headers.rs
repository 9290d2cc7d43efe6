//! The parts that keep a SEG-Y or SU file's headers: one for the survey, then chunks of trace headers.

use super::bytes::{Reader, Writer, damaged, sound};
use crate::volume::geometry::{Geometry, Key, ROLES};
use crate::volume::header::{FILE_HEADER_LEN, TRACE_HEADER_LEN};
use crate::volume::runs::{Run, Runs};
use crate::volume::sample::{ByteOrder, SampleFormat};
use crate::volume::segy::{LONGEST_RECORD, MOST_TEXT};
use crate::volume::traces::Records;
use crate::volume::{Source, Survey, Visit};
use crate::{Error, Result};
use std::sync::Arc;

/// Bytes of trace headers in a chunk, unless one header is longer.
const CHUNK: usize = 1 << 20;

/// Gives `push` each part that holds the headers of `source`. A bare array has none.
pub(super) fn write_parts(source: &dyn Source, push: Visit<'_>) -> Result<()> {
    let Some(survey) = source.survey()? else { return Ok(()) };
    push(&write_survey(survey))?;
    let (Records { header: len, order, .. }, mut chunk) = (survey.records, Vec::new());
    source.each_header(&mut |header| {
        if !chunk.is_empty() && chunk.len() + len > CHUNK {
            push(&write_chunk(&std::mem::take(&mut chunk), len, order))?;
        }
        chunk.extend_from_slice(header);
        Ok(())
    })?;
    push(&write_chunk(&chunk, len, order))
}

fn write_survey(Survey { prefix, trailer, records, geometry }: &Survey) -> Vec<u8> {
    let mut body = Writer::default();
    body.raw(&[records.format.code(), u8::from(records.order == ByteOrder::Little)]);
    body.number(records.header / TRACE_HEADER_LEN).blob(prefix).blob(trailer).number(geometry.keys.len());
    for key in &geometry.keys {
        body.numbers(&[key.role as usize, key.byte, key.values.len()]);
        key.values.iter().fold(0, |last, &value| (body.signed(value - last), value).1);
    }
    body.number(geometry.cells.0.len());
    let mut last = [0; 2];
    for &Run { count, first, step, .. } in &geometry.cells.0 {
        body.number(count as usize)
            .signed(first[0] - last[0])
            .signed(first[1] - last[1])
            .signed(step[0])
            .signed(step[1]);
        last = first;
    }
    Writer::default().number(body.0.len()).deflated(&body.0).finish()
}

pub(super) fn read_survey(part: &[u8], [nx, ny, nt]: [usize; 3], budget: u64) -> Result<Survey> {
    let mut reader = Reader(part);
    let len = reader.number(0..=1 << 40)?;
    // Five bytes of a run take 48 in memory.
    if 10 * len as u64 > budget.max(1 << 20) {
        return Err(Error::OverBudget { needed: 10 * len as u64, budget });
    }
    let body = reader.deflated(len)?;
    let mut body = Reader(&body);
    let format = SampleFormat::from_code(body.byte()?.into())
        .ok_or_else(|| damaged("its source has no sample format"))?;
    let order = if body.number(0..=1)? == 1 { ByteOrder::Little } else { ByteOrder::Big };
    let records =
        Records { format, order, header: TRACE_HEADER_LEN * body.number(1..=1 << 16)?, samples: nt };
    let (prefix, trailer) = (body.blob()?.to_vec(), body.blob()?.to_vec());
    let texts = (prefix.is_empty() || prefix.len() >= FILE_HEADER_LEN)
        && prefix.len().max(trailer.len()) as u64 <= MOST_TEXT;
    sound(texts && records.len() as u64 <= LONGEST_RECORD, "its source's headers have no valid length")?;

    let mut keys = Vec::new();
    for _ in 0..body.number(0..=3)? {
        let (role, byte) = (ROLES[body.number(0..=ROLES.len() - 1)?].0, body.number(1..=records.header - 3)?);
        let mut value = 0i64;
        let values = (0..body.count()?).map(|_| {
            value = i64::from((value + body.signed(1 << 32)?) as i32);
            Ok(value)
        });
        keys.push(Key { role, byte, values: values.collect::<Result<_>>()? });
    }
    let (mut cells, mut first) = (Runs::default(), [0; 2]);
    for _ in 0..body.count()? {
        let count = body.number(1..=nx.max(ny))? as u64;
        first = [first[0] + body.signed(nx as i64)?, first[1] + body.signed(ny as i64)?];
        let run = Run {
            trace: cells.traces(),
            count,
            first,
            step: [body.signed(nx as i64)?, body.signed(ny as i64)?],
        };
        sound(run.within([&(0..nx), &(0..ny)]) == Some(run), "a trace lies outside the grid")?;
        cells.0.push(run);
    }
    let geometry = Geometry { keys, cells: Arc::new(cells) };
    let traces = (1..=nx as u64 * ny as u64).contains(&geometry.cells.traces());
    sound(
        traces && geometry.keys.len() != 1 && geometry.grid() == [nx, ny],
        "its geometry does not fit its shape",
    )?;
    body.finish().and(reader.finish()).map(|()| Survey { prefix, trailer, records, geometry })
}

/// The first header, then each word's change from trace to trace, by byte planes. Most planes are
/// zero and are left out.
fn write_chunk(headers: &[u8], len: usize, order: ByteOrder) -> Vec<u8> {
    let words: Vec<u32> =
        headers.as_chunks().0.iter().map(|&word| u32::from_be_bytes(order.big(word))).collect();
    let (stride, mut body) = (len / 4, [&headers[..len], &vec![0; len]].concat());
    for plane in 0..len {
        let column = || words[plane / 4..].iter().step_by(stride);
        let change = |(last, next): (&u32, &u32)| {
            let change = next.wrapping_sub(*last) as i32;
            ((change << 1 ^ change >> 31) >> (8 * (plane % 4))) as u8
        };
        if column().zip(column().skip(1)).map(change).any(|byte| byte != 0) {
            body[len + plane] = 1;
            body.extend(column().zip(column().skip(1)).map(change));
        }
    }
    Writer::default().numbers(&[headers.len() / len, body.len()]).deflated(&body).finish()
}

/// Gives `visit` each header of a chunk.
pub(super) fn read_chunk(
    part: &[u8],
    Records { header: len, order, .. }: Records,
    visit: Visit<'_>,
) -> Result<()> {
    let mut reader = Reader(part);
    let count = reader.number(1..=(CHUNK / len).max(1))?;
    let body_len = reader.number(2 * len..=(count + 1) * len)?;
    let body = reader.deflated(body_len)?;
    let (mut header, planes) =
        (body[..len].to_vec(), (0..len).filter(|plane| body[len + plane] != 0).collect::<Vec<_>>());
    sound(body_len == 2 * len + planes.len() * (count - 1), "a chunk of trace headers has the wrong length")?;
    visit(&header)?;
    let mut changes = vec![0u32; len / 4];
    for trace in 0..count - 1 {
        for (n, plane) in planes.iter().enumerate() {
            changes[plane / 4] |= u32::from(body[2 * len + n * (count - 1) + trace]) << (8 * (plane % 4));
        }
        for (word, zigzag) in header.as_chunks_mut().0.iter_mut().zip(changes.iter_mut().map(std::mem::take))
        {
            let change = zigzag >> 1 ^ (zigzag & 1).wrapping_neg();
            *word = order.big(u32::from_be_bytes(order.big(*word)).wrapping_add(change).to_be_bytes());
        }
        visit(&header)?;
    }
    reader.finish()
}
