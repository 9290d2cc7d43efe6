//! Values as bytes, for another process that runs the same release. Nothing that is kept uses this encoding.

use crate::{Error, Result};
use ndarray::Array2;
use std::ops::Range;
use std::sync::Arc;

/// A value that can be sent to another process.
pub(crate) trait Wire: Sized {
    /// Appends the value to `bytes`.
    fn put(&self, bytes: &mut Vec<u8>);

    /// Takes a value off the front of `bytes`.
    fn take(bytes: &mut &[u8]) -> Result<Self>;

    fn to_wire(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.put(&mut bytes);
        bytes
    }

    /// Reads a value that fills `bytes`.
    fn from_wire(mut bytes: &[u8]) -> Result<Self> {
        let value = Self::take(&mut bytes)?;
        if bytes.is_empty() { Ok(value) } else { Err(malformed()) }
    }
}

pub(crate) fn malformed() -> Error {
    Error::Damaged(
        "a worker's result cannot be read; run the same release of wavepackets on every machine".into(),
    )
}

/// Implements [`Wire`] for a struct, given all of its fields.
macro_rules! wire_struct {
    ($name:ty { $($field:tt),+ $(,)? }) => {
        impl $crate::wire::Wire for $name {
            fn put(&self, bytes: &mut Vec<u8>) {
                $($crate::wire::Wire::put(&self.$field, bytes);)+
            }

            fn take(bytes: &mut &[u8]) -> $crate::Result<Self> {
                Ok(Self { $($field: $crate::wire::Wire::take(bytes)?),+ })
            }
        }
    };
}
pub(crate) use wire_struct;

/// Implements [`Wire`] for a type that converts to and from another, whose `from` may fail with `None`.
macro_rules! wire_as {
    ($name:ty, $other:ty, $to:expr, $from:expr) => {
        impl $crate::wire::Wire for $name {
            fn put(&self, bytes: &mut Vec<u8>) {
                let to: fn(&Self) -> $other = $to;
                $crate::wire::Wire::put(&to(self), bytes);
            }

            fn take(bytes: &mut &[u8]) -> $crate::Result<Self> {
                let from: fn($other) -> Option<Self> = $from;
                from($crate::wire::Wire::take(bytes)?).ok_or_else($crate::wire::malformed)
            }
        }
    };
}
pub(crate) use wire_as;

impl Wire for u8 {
    fn put(&self, bytes: &mut Vec<u8>) {
        bytes.push(*self);
    }

    fn take(bytes: &mut &[u8]) -> Result<Self> {
        bytes.split_off_first().copied().ok_or_else(malformed)
    }
}

/// Most numbers are small, so they go as LEB128.
impl Wire for u64 {
    fn put(&self, bytes: &mut Vec<u8>) {
        let mut rest = *self;
        while rest >= 0x80 {
            bytes.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        bytes.push(rest as u8);
    }

    fn take(bytes: &mut &[u8]) -> Result<Self> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = u8::take(bytes)?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(malformed())
    }
}

wire_as!(bool, u8, |&flag| flag.into(), |byte| Some(byte != 0));
wire_as!(u32, u64, |&number| number.into(), |number| number.try_into().ok());
wire_as!(usize, u64, |&number| number as u64, |number| number.try_into().ok());
wire_as!(i64, u64, |&n| (n << 1 ^ n >> 63) as u64, |zigzag| Some(
    (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64)
));
wire_as!(i32, i64, |&number| number.into(), |number| number.try_into().ok());
// With their bytes reversed, round floats are small numbers.
wire_as!(f32, u32, |number| number.to_bits().swap_bytes(), |bits| Some(f32::from_bits(bits.swap_bytes())));
wire_as!(f64, u64, |number| number.to_bits().swap_bytes(), |bits| Some(f64::from_bits(bits.swap_bytes())));
wire_as!(String, Vec<u8>, |text| text.clone().into(), |bytes| String::from_utf8(bytes).ok());
wire_struct!(Range<usize> { start, end });

impl Wire for () {
    fn put(&self, _: &mut Vec<u8>) {}

    fn take(_: &mut &[u8]) -> Result<Self> {
        Ok(())
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn put(&self, bytes: &mut Vec<u8>) {
        self.0.put(bytes);
        self.1.put(bytes);
    }

    fn take(bytes: &mut &[u8]) -> Result<Self> {
        Ok((A::take(bytes)?, B::take(bytes)?))
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, bytes: &mut Vec<u8>) {
        self.is_some().put(bytes);
        if let Some(value) = self {
            value.put(bytes);
        }
    }

    fn take(bytes: &mut &[u8]) -> Result<Self> {
        if bool::take(bytes)? { T::take(bytes).map(Some) } else { Ok(None) }
    }
}

impl<T: Wire> Wire for Arc<T> {
    fn put(&self, bytes: &mut Vec<u8>) {
        T::put(self, bytes);
    }

    fn take(bytes: &mut &[u8]) -> Result<Self> {
        T::take(bytes).map(Arc::new)
    }
}

/// Takes `count` values. Memory grows only as they are read, so a false count cannot exhaust it.
fn take_all<T: Wire>(count: usize, bytes: &mut &[u8]) -> Result<Vec<T>> {
    let mut values = Vec::with_capacity(count.min(bytes.len()));
    for _ in 0..count {
        values.push(T::take(bytes)?);
    }
    Ok(values)
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, bytes: &mut Vec<u8>) {
        self.len().put(bytes);
        self.iter().for_each(|value| value.put(bytes));
    }

    fn take(bytes: &mut &[u8]) -> Result<Self> {
        take_all(usize::take(bytes)?, bytes)
    }
}

impl<T: Wire, const N: usize> Wire for [T; N] {
    fn put(&self, bytes: &mut Vec<u8>) {
        self.iter().for_each(|value| value.put(bytes));
    }

    fn take(bytes: &mut &[u8]) -> Result<Self> {
        take_all(N, bytes)?.try_into().map_err(|_| malformed())
    }
}

impl<T: Wire> Wire for Array2<T> {
    fn put(&self, bytes: &mut Vec<u8>) {
        self.dim().put(bytes);
        self.iter().for_each(|value| value.put(bytes));
    }

    fn take(bytes: &mut &[u8]) -> Result<Self> {
        let (rows, columns) = <(usize, usize)>::take(bytes)?;
        Self::from_shape_vec([rows, columns], take_all(rows.saturating_mul(columns), bytes)?)
            .map_err(|_| malformed())
    }
}

#[test]
fn values_come_back_and_cut_ones_are_refused() {
    let numbers = (vec![i64::MIN, -1, 0, 64, i64::MAX], [f64::MIN_POSITIVE, -0.1, f64::INFINITY]);
    let value =
        (numbers, (Some("é".to_string()), Array2::from_shape_fn([2, 3], |(x, y)| x as f32 - y as f32)));
    let bytes = value.to_wire();
    assert_eq!(Wire::from_wire(&bytes).ok(), Some(value.clone()));
    for len in 0..bytes.len() {
        assert_ne!(Wire::from_wire(&bytes[..len]).ok(), Some(value.clone()));
    }
    assert!(Vec::<u8>::from_wire(&usize::MAX.to_wire()).is_err());
}
