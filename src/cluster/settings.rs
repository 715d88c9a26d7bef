//! Holds the settings of a node, and what it tells other nodes of itself.

use super::front::FrontSettings;
use super::redis::RedisSettings;
use crate::peer::PeerAddress;
use nibble_dpr::Config;
use std::time::Duration;

/// The default commit interval and bound on uncommitted writes with Redis, which writes all keys for each commit.
const REDIS_TIMES: (Duration, Duration) = (Duration::from_secs(10), Duration::from_secs(60));

#[derive(Clone)]
pub(crate) struct ClusterSettings {
    pub name: String,
    pub etcd: nibble_etcd::Options,
    /// The host by which other hosts reach this one, if it is not that of `--listen`.
    pub advertise: Option<String>,
    pub max_uncommitted: Option<Duration>,
    pub commit_interval: Option<Duration>,
    pub front_cache: Option<FrontSettings>,
    /// Present if the node's shard is a Redis server.
    pub redis: Option<RedisSettings>,
    /// The most forwarded requests that the node runs in a second, in an experiment.
    pub max_rate: Option<u64>,
}

impl ClusterSettings {
    pub(super) fn protocol(&self) -> Config {
        let mut config = Config::default();
        if self.redis.is_some() {
            (config.commit_interval, config.max_uncommitted) = REDIS_TIMES;
            config.lockstep = true;
        }
        config.commit_interval = self.commit_interval.unwrap_or(config.commit_interval);
        config.max_uncommitted = self.max_uncommitted.unwrap_or(config.max_uncommitted);
        config
    }

    /// Says what is wrong with the times.
    pub fn check_times(&self) -> Result<(), String> {
        let Config { commit_interval, max_uncommitted, .. } = self.protocol();
        if !(100..=3_600_000).contains(&max_uncommitted.as_millis()) {
            Err("--max-uncommitted must be from 100 ms to an hour".into())
        } else if max_uncommitted < 2 * commit_interval {
            Err(format!(
                "--max-uncommitted is {max_uncommitted:?}, and must be at least twice --commit-interval"
            ))
        } else {
            Ok(())
        }
    }
}

/// Where a node is reached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Addresses {
    pub peer: PeerAddress,
    /// The host and port to which Redis clients are redirected.
    pub redis: Option<(String, u16)>,
}

/// What a running node keeps in etcd, beside its incarnation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Announcement {
    pub addresses: Addresses,
    /// Whether its directory has belonged to a shard.
    pub is_used: bool,
    /// Whether it runs a Redis server.
    pub has_redis: bool,
}

impl Announcement {
    /// The text of a used node sorts higher, so it can replace the other.
    pub fn encode(&self) -> String {
        let redis = self
            .addresses
            .redis
            .as_ref()
            .map_or("-".into(), |(host, port)| format!("{host}:{port}"));
        let (state, kind) =
            (if self.is_used { "used" } else { "new" }, if self.has_redis { " redis" } else { "" });
        format!("{} {redis} {state}{kind}", self.addresses.peer)
    }

    /// Fields that a later release has added are ignored.
    pub fn decode(text: &str) -> Option<Self> {
        let mut fields = text.split(' ');
        let peer =
            fields.next()?.parse().ok().filter(|peer| matches!(peer, PeerAddress::Tcp { .. }))?;
        let redis = match fields.next()?.rsplit_once(':') {
            Some((host, port)) if host.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Some((host.into(), port.parse().ok()?))
            }
            _ => None,
        };
        let (is_used, has_redis) = (fields.next()? != "new", fields.next() == Some("redis"));
        Some(Self { addresses: Addresses { peer, redis }, is_used, has_redis })
    }
}
