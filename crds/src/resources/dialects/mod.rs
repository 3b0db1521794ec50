//! The settings of each product whose HTTP API an ApiEndpoint can imitate.

mod axual;
mod cdap;
mod dmaap;
mod gravitee;

pub use self::{axual::*, cdap::*, dmaap::*, gravitee::*};
