//! Spares another process the passes that this one has made.
#![allow(missing_docs, reason = "no part of the API")]

use crate::Result;
use crate::parallel::lock;
use crate::wire::Wire;
use std::sync::Mutex;

/// The merged results of passes, in order. Those that it holds already are not run again.
/// The number counts those that have been asked for.
#[derive(Debug, Default)]
pub struct Recording(Mutex<(usize, Vec<Vec<u8>>)>);

impl Recording {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Ok(Self(Mutex::new((0, Wire::from_wire(bytes)?))))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        lock(&self.0).1.to_wire()
    }

    /// Returns the result of the next pass, which is `run` unless it is known.
    pub(super) fn next(&self, run: &mut dyn FnMut() -> Result<Vec<u8>>) -> Result<Vec<u8>> {
        let (next, results) = &mut *lock(&self.0);
        if *next == results.len() {
            results.push(run()?);
        }
        *next += 1;
        Ok(results[*next - 1].clone())
    }
}
