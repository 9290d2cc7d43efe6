//! The range coder, and the models that give it probabilities.

pub(crate) mod adaptive;
pub(crate) mod model;
pub(crate) mod quick;
pub(crate) mod range;
