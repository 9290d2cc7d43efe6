//! The parts that keep a SEG-Y or SU file's headers: one that describes the file, then chunks of trace headers.

use super::container::{Header, traces_in_part};
use crate::codec::bytes::{Reader, Writer, damaged, validate};
use crate::formats::geometry::{Geometry, Key, MEANINGS, OFF_GRID};
use crate::formats::header::{FILE_HEADER_LEN, Number, TRACE_HEADER_LEN};
use crate::formats::runs::{Run, TraceRuns};
use crate::formats::sample::{ByteOrder, SampleFormat};
use crate::formats::segy::{MAX_RECORD_LEN, MAX_TEXT_LEN};
use crate::formats::traces::RecordLayout;
use crate::formats::{Headers, Source};
use crate::{Error, Result};
use std::sync::Arc;

/// A chunk holds up to this many bytes of trace headers, or one header if that is longer.
const CHUNK_BYTES: usize = 1 << 20;

/// Returns the number of headers of `len` bytes in each chunk but the last.
pub(super) fn traces_in_chunk(len: usize) -> usize {
    (CHUNK_BYTES / len).max(1)
}

/// Returns the number of parts that hold the headers of `source`. An array has none, but a series of cubes has one for
/// its shape.
pub(crate) fn part_count(source: &dyn Source) -> Result<usize> {
    let Some(headers) = source.headers()? else { return Ok(usize::from(source.dims().len() > 3)) };
    Ok(1 + headers.geometry.cells.traces().div_ceil(traces_in_chunk(headers.records.header) as u64) as usize)
}

/// Returns one of the parts that [`part_count`] counts.
pub(crate) fn write_part(source: &dyn Source, number: usize) -> Result<Vec<u8>> {
    let Some(headers) = source.headers()? else {
        let dims = source.dims();
        return Ok(Writer::default().numbers(&dims[..dims.len() - 2]).finish());
    };
    let Some(chunk_number) = number.checked_sub(1) else { return Ok(write_description(headers)) };
    let RecordLayout { header: len, order, .. } = headers.records;
    let first = chunk_number as u64 * traces_in_chunk(len) as u64;
    let end = headers.geometry.cells.traces().min(first + traces_in_chunk(len) as u64);
    let mut chunk = Vec::new();
    for header in source.trace_headers_of(first..end) {
        chunk.extend(header?);
    }
    Ok(write_chunk(&chunk, len, order))
}

/// Reads the shape of a series of cubes.
pub(crate) fn read_dims(part: &[u8], header: &Header) -> Result<Vec<usize>> {
    let [nx, ny, nt] = header.segments.shape;
    let mut reader = Reader(part);
    let mut dims = (2..header.rank).map(|_| reader.number(1..=nx)).collect::<Result<Vec<usize>>>()?;
    validate(
        dims.iter().fold(1, |lines, &len| len.saturating_mul(lines)) == nx,
        "its axes do not fit its shape",
    )?;
    dims.extend([ny, nt]);
    reader.finish().map(|()| dims)
}

fn write_description(Headers { prefix, trailer, records, geometry, uneven }: &Headers) -> Vec<u8> {
    let mut body = Writer::default();
    body.raw(&[records.format.code(), u8::from(records.order == ByteOrder::Little), u8::from(*uneven)]);
    body.number(records.header / TRACE_HEADER_LEN).blob(prefix).blob(trailer).number(geometry.keys.len());
    for key in &geometry.keys {
        let [byte, code] = key.number.map_or([0; 2], |number| [number.byte, number.format.code().into()]);
        body.numbers(&[key.meaning as usize, byte, code, key.values.len()]);
        let mut last = 0;
        for &value in &key.values {
            body.signed(value - last);
            last = value;
        }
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

pub(crate) fn read_description(part: &[u8], header: &Header, budget: u64) -> Result<Headers> {
    let [nx, ny, nt] = header.segments.shape;
    let mut reader = Reader(part);
    let len = reader.number(0..=crate::array::narrow(1 << 40))?;
    // Five bytes of a run take 48 in memory.
    if 10 * len as u64 > budget.max(1 << 20) {
        return Err(Error::OverBudget { needed: 10 * len as u64, budget });
    }
    let body = reader.deflated(len)?;
    let mut body = Reader(&body);
    let format = SampleFormat::from_code(body.byte()?.into())
        .ok_or_else(|| damaged("its source has no sample format"))?;
    let order = if body.number(0..=1)? == 1 { ByteOrder::Little } else { ByteOrder::Big };
    let uneven = header.version > 1 && body.number(0..=1)? == 1;
    let records =
        RecordLayout { format, order, header: TRACE_HEADER_LEN * body.number(1..=1 << 16)?, samples: nt };
    let prefix = body.blob()?.to_vec();
    let trailer = body.blob()?.to_vec();
    let texts_fit = (prefix.is_empty() || prefix.len() >= FILE_HEADER_LEN)
        && prefix.len().max(trailer.len()) as u64 <= MAX_TEXT_LEN;
    validate(
        texts_fit && records.len() as u64 <= MAX_RECORD_LEN,
        "its source's headers have no valid length",
    )?;

    let keys = (0..body.number(0..=3)?)
        .map(|_| read_key(&mut body, header.version, records.header))
        .collect::<Result<_>>()?;
    let geometry = Geometry { keys, cells: Arc::new(read_cells(&mut body, header)?) };
    let placed = geometry.cells.traces() - geometry.off_grid_traces().count() as u64;
    validate(
        (1..=nx as u64 * ny as u64).contains(&placed) && geometry.grid() == [nx, ny],
        "its geometry does not fit its shape",
    )?;
    body.finish().and(reader.finish()).map(|()| Headers { prefix, trailer, records, geometry, uneven })
}

fn read_key(body: &mut Reader<'_>, version: u16, header_len: usize) -> Result<Key> {
    let meaning = MEANINGS[body.number(0..=MEANINGS.len() - 1)?].0;
    let byte = body.number(0..=header_len)?;
    let format =
        if version == 1 { Some(SampleFormat::I32) } else { SampleFormat::from_code(body.byte()?.into()) };
    let number = format.map(|format| Number { byte, format });
    let fits = |number: Number| {
        Number::FORMATS.contains(&number.format)
            && (1..=header_len + 1 - number.format.size()).contains(&byte)
    };
    validate(number.is_none_or(fits), "a key has no valid field")?;
    let mut value = 0i64;
    let values = (0..body.count()?).map(|_| {
        value = i64::from((value + body.signed(1 << 32)?) as i32);
        Ok(value)
    });
    Ok(Key { meaning, number, values: values.collect::<Result<_>>()? })
}

fn read_cells(body: &mut Reader<'_>, header: &Header) -> Result<TraceRuns<2>> {
    let [nx, ny, nt] = header.segments.shape;
    let is_valid = |cell: [i64; 2]| {
        cell == OFF_GRID && header.version > 1
            || (0..nx as i64).contains(&cell[0]) && (0..ny as i64).contains(&cell[1])
    };
    // A run may cross the grid and end on an off-grid trace, or consist of off-grid traces.
    let max_run = (nx.max(ny) + 1).max(header.source_parts.saturating_mul(traces_in_part(nt)));
    let max_traces = (nx as u64 * ny as u64).saturating_add(max_run as u64);
    let mut cells = TraceRuns::default();
    let mut first = [0; 2];
    for _ in 0..body.count()? {
        let count = body.number(1..=max_run)? as u64;
        first = [first[0] + body.signed(nx as i64)?, first[1] + body.signed(ny as i64)?];
        let step = [body.signed(nx as i64)?, body.signed(ny as i64)?];
        let last = [0, 1].map(|c| first[c].saturating_add(step[c].saturating_mul(count as i64 - 1)));
        validate(
            is_valid(first) && is_valid(last) && cells.traces() + count <= max_traces,
            "a trace lies outside the grid",
        )?;
        cells.0.push(Run { trace: cells.traces(), count, first, step });
    }
    Ok(cells)
}

/// Encodes `headers` of `len` bytes each: the first one, and then each word's change from trace to trace, by byte
/// planes. Most planes are zero and are left out.
fn write_chunk(headers: &[u8], len: usize, order: ByteOrder) -> Vec<u8> {
    let words: Vec<u32> =
        headers.as_chunks().0.iter().map(|&word| u32::from_be_bytes(order.big(word))).collect();
    let stride = len / 4;
    let mut body = [&headers[..len], &vec![0; len]].concat();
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

/// Decodes the headers of a chunk.
pub(crate) fn read_chunk(
    part: &[u8],
    RecordLayout { header: len, order, .. }: RecordLayout,
) -> Result<Vec<Vec<u8>>> {
    let mut reader = Reader(part);
    let count = reader.number(1..=traces_in_chunk(len))?;
    let body_len = reader.number(2 * len..=(count + 1) * len)?;
    let body = reader.deflated(body_len)?;
    let mut header = body[..len].to_vec();
    let planes = (0..len).filter(|plane| body[len + plane] != 0).collect::<Vec<_>>();
    validate(
        body_len == 2 * len + planes.len() * (count - 1),
        "a chunk of trace headers has the wrong length",
    )?;
    let mut headers = vec![header.clone()];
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
        headers.push(header.clone());
    }
    reader.finish()?;
    Ok(headers)
}
