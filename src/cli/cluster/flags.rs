//! Declares the flags that make a daemon a node of a cluster, and reads the files that they name.

use crate::cli::units;
use crate::cluster::{ClusterSettings, FrontSettings, RedisSettings};
use crate::password::Password;
use crate::peer::PeerAddress;
use crate::{Error, ErrorKind, Result, Tuning, tls};
use clap::{Args, ValueHint};
use nibble_etcd::{Login, Options, Tls};
use std::path::{Path, PathBuf};
use std::time::Duration;

// A doc comment here would replace the help of `serve`.
#[derive(Args)]
pub(in crate::cli) struct NodeFlags {
    /// Be a node of the cluster with this name. It needs --etcd, --listen and --data-dir
    #[arg(long, value_name = "NAME")]
    cluster: Option<String>,
    /// A member of the cluster's etcd, such as http://etcd-1:2379. Repeat it for more
    #[arg(long, value_name = "URL", value_hint = ValueHint::Url, value_delimiter = ',')]
    etcd: Vec<String>,
    /// The CA certificates of etcd's members, in PEM. An https URL needs it
    #[arg(long, value_name = "FILE")]
    etcd_ca: Option<PathBuf>,
    /// The certificate to show etcd, in PEM
    #[arg(long, value_name = "FILE")]
    etcd_cert: Option<PathBuf>,
    /// The private key of --etcd-cert, in PEM and not encrypted
    #[arg(long, value_name = "FILE")]
    etcd_key: Option<PathBuf>,
    /// Log in to etcd as this user
    #[arg(long, value_name = "USER")]
    etcd_user: Option<String>,
    /// The file with the password of --etcd-user
    #[arg(long, value_name = "FILE")]
    etcd_password_file: Option<PathBuf>,
    /// The name or address by which other nodes and Redis clients reach this host [default: that of --listen]
    #[arg(long, value_name = "HOST", value_parser = host)]
    advertise: Option<String>,
    /// Stop taking writes while one that the cluster has not committed is older than this: 100ms to an hour
    /// [default: 10s, or 60s with --redis-server]
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    max_uncommitted: Option<Duration>,
    /// Keep copies of other shards' hot keys in this much of --memory. Reads of them can then be stale
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    front_cache: Option<u64>,
    /// How old such a copy can be: 20ms to an hour [default: 100ms]
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    front_cache_staleness: Option<Duration>,
    /// Run this Redis or Valkey server as the node's shard, in place of the store
    #[arg(long, value_name = "PROGRAM", value_hint = ValueHint::CommandName)]
    redis_server: Option<PathBuf>,
    /// A configuration file for that server
    #[arg(long, value_name = "FILE")]
    redis_config: Option<PathBuf>,
}

fn host(text: &str) -> Result<String, String> {
    let bare = text.trim().trim_start_matches('[').trim_end_matches(']');
    let address = if bare.contains(':') { format!("[{bare}]:1") } else { format!("{bare}:1") };
    match address.parse() {
        Ok(PeerAddress::Tcp { host, is_tls: false, .. }) if !bare.is_empty() => Ok(host),
        _ => Err("expected a host's name or address, with no port".into()),
    }
}

fn invalid(why: &str) -> Error {
    Error::new(ErrorKind::InvalidInput, why)
}

impl NodeFlags {
    /// `None` unless the daemon is a node of a cluster.
    pub fn settings(
        self,
        commit_interval: Option<Duration>,
        tuning: &Tuning,
    ) -> Result<Option<ClusterSettings>> {
        let Self {
            cluster,
            etcd,
            etcd_ca,
            etcd_cert,
            etcd_key,
            etcd_user,
            etcd_password_file,
            advertise,
            max_uncommitted,
            front_cache,
            front_cache_staleness,
            redis_server,
            redis_config,
        } = self;
        if front_cache.is_none() && front_cache_staleness.is_some() {
            return Err(invalid("--front-cache-staleness needs --front-cache"));
        } else if redis_server.is_none() && redis_config.is_some() {
            return Err(invalid("--redis-config needs --redis-server"));
        } else if cluster.is_none() && (front_cache.is_some() || redis_server.is_some()) {
            return Err(invalid("--front-cache and --redis-server need --cluster"));
        }
        let Some(name) = cluster else {
            let has_file =
                [etcd_ca, etcd_cert, etcd_key, etcd_password_file].iter().any(Option::is_some);
            let has_flag = has_file
                || !etcd.is_empty()
                || etcd_user.or(advertise).is_some()
                || max_uncommitted.is_some();
            return if has_flag {
                Err(invalid(
                    "--etcd and its options, --advertise and --max-uncommitted need --cluster",
                ))
            } else {
                Ok(None)
            };
        };
        if etcd.is_empty() {
            return Err(invalid("--cluster needs --etcd"));
        }
        let mut options = Options::new(etcd.iter().map(|url| url.trim().into()).collect());
        let read = |what, path: &Path| tls::read_pem(what, path).map(String::into_bytes);
        let identity = match (etcd_cert, etcd_key) {
            (Some(cert), Some(key)) if etcd_ca.is_some() => {
                Some((read("certificate for etcd", &cert)?, read("key for etcd", &key)?))
            }
            (None, None) => None,
            _ => return Err(invalid("--etcd-cert and --etcd-key need each other, and --etcd-ca")),
        };
        options.tls =
            etcd_ca.map(|ca| read("CA of etcd", &ca).map(|ca| Tls { ca, identity })).transpose()?;
        options.login = match (etcd_user, etcd_password_file) {
            (Some(user), Some(file)) => Some(Login { user, password: Password::read_text(&file)? }),
            (None, None) => None,
            _ => return Err(invalid("--etcd-user and --etcd-password-file need each other")),
        };
        nibble_etcd::Cluster::new(&name, &options).map_err(|error| invalid(&error.to_string()))?;
        Ok(Some(ClusterSettings {
            name,
            etcd: options,
            advertise,
            max_uncommitted,
            commit_interval,
            front_cache: front_cache.map(|size| FrontSettings {
                size,
                staleness: front_cache_staleness.unwrap_or(FrontSettings::DEFAULT_STALENESS),
                max_entries: tuning.front_entries,
            }),
            redis: redis_server.map(|program| RedisSettings {
                program,
                config: redis_config,
                skips_protocol: tuning.no_protocol,
            }),
            max_rate: tuning.shard_rate,
        }))
    }
}
