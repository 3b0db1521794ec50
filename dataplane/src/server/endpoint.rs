//! The state that all routes of one ApiEndpoint share.

use std::{net::IpAddr, sync::Arc};

use http::request::Parts;
use ipnet::IpNet;

use super::{Peer, cors::Cors, rate_limit::RateLimits};
use crate::http::dialect::{Dialect, Routing};

/// What the routes of one ApiEndpoint share.
pub(super) struct EndpointState {
    pub(super) dialect: Arc<dyn Dialect>,
    pub(super) routing: Routing,
    pub(super) cors: Option<Cors>,
    pub(super) limits: RateLimits,
    pub(super) proxies: Vec<IpNet>,
}

impl EndpointState {
    /// The client's address: the nearest hop that is not a trusted proxy.
    pub(super) fn address(&self, head: &Parts, peer: &Peer) -> IpAddr {
        let is_trusted = |address: &IpAddr| self.proxies.iter().any(|net| net.contains(address));
        let mut nearest = peer.address.ip().to_canonical();
        if !is_trusted(&nearest) {
            return nearest;
        }
        let name = if head.headers.contains_key("x-forwarded-for") {
            "x-forwarded-for"
        } else {
            "x-real-ip"
        };
        let lines = head.headers.get_all(name).iter().rev();
        let hops = lines.flat_map(|line| line.to_str().unwrap_or_default().rsplit(','));
        for hop in hops.map_while(|hop| hop.trim().parse().ok()) {
            nearest = hop;
            if !is_trusted(&nearest) {
                break;
            }
        }
        nearest
    }
}
