//! Where each log lies, and whose writes it takes.
//!
//! In memory there is a log for each socket. With pools there is one for each pool, and within the
//! store a [`SocketId`] then numbers those.

use nibble_numa::{CoreId, SocketId, Topology};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Site {
    /// The kernel's number for its node.
    pub node: usize,
    /// The socket of the machine on which its compactor runs.
    pub home: SocketId,
    /// The cores that write to it. A pool may have none, and then takes only what others spill.
    pub cores: Vec<CoreId>,
    /// All logs, nearest first, starting with this one.
    pub nearest: Vec<SocketId>,
}

pub(super) fn of_sockets(topology: &Topology) -> Vec<Site> {
    of_pools(topology, &Vec::from_iter(topology.sockets().iter().map(|socket| Some(socket.node))))
}

/// A site for each pool, given the node that it is attached to. Those with none go to the sockets
/// in turn. A core writes to the nearest pool, and pools that are equally near share the cores.
pub(crate) fn of_pools(topology: &Topology, nodes: &[Option<usize>]) -> Vec<Site> {
    let sockets = topology.sockets();
    let place = |(nth, node): (usize, &Option<usize>)| {
        let home = node
            .and_then(|node| topology.socket_near(node))
            .unwrap_or(SocketId(nth % sockets.len()));
        Site {
            node: node.unwrap_or(sockets[home.0].node),
            home,
            cores: Vec::new(),
            nearest: Vec::new(),
        }
    };
    let mut sites: Vec<_> = nodes.iter().enumerate().map(place).collect();
    let homes: Vec<_> = sites.iter().map(|site| site.home).collect();
    let rank = |from: SocketId, site: usize| {
        sockets[from.0].nearest.iter().position(|&near| near == homes[site])
    };
    for (id, socket) in sockets.iter().enumerate() {
        let best = (0..sites.len()).map(|site| rank(SocketId(id), site)).min();
        let nearest: Vec<_> =
            (0..sites.len()).filter(|&site| Some(rank(SocketId(id), site)) == best).collect();
        socket
            .cores
            .iter()
            .zip(nearest.iter().cycle())
            .for_each(|(&core, &site)| sites[site].cores.push(core));
    }
    for (id, site) in sites.iter_mut().enumerate() {
        site.nearest = (id..homes.len()).chain(0..id).map(SocketId).collect();
        site.nearest.sort_by_key(|other| rank(site.home, other.0));
    }
    sites
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_core_writes_to_one_pool_and_to_its_own_if_it_has_one() {
        let topology = Topology::synthetic("numa:3 pu:2").unwrap();
        let cores = |nodes: &[_]| {
            let of = |site: Site| Vec::from_iter(site.cores.iter().map(|core| core.0));
            Vec::from_iter(of_pools(&topology, nodes).into_iter().map(of))
        };
        assert_eq!(cores(&[Some(2), Some(0), Some(1)]), [[4, 5], [0, 1], [2, 3]]);
        assert_eq!(cores(&[Some(1)]), [[0, 1, 2, 3, 4, 5]]);
        assert_eq!(cores(&[Some(2), Some(2)]), [[0, 2, 4], [1, 3, 5]]);
        assert_eq!(cores(&[None; 4]), [&[0][..], &[2, 3], &[4, 5], &[1]]);
        assert_eq!(of_pools(&topology, &[None; 4])[3].nearest, [3, 0, 1, 2].map(SocketId));
    }
}
