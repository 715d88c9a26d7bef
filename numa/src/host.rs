//! How much memory this process may use, how much it does, and where a device is attached.

use std::fs::read_to_string;
use std::path::Path;

/// The host's memory, in bytes.
pub fn total_memory() -> u64 {
    nix::sys::sysinfo::sysinfo().map_or(0, |info| info.ram_total())
}

/// The lowest memory limit of this process's control groups, if it is below the host's memory.
pub fn cgroup_limit() -> Option<u64> {
    let groups = read_to_string("/proc/self/cgroup").ok()?;
    lowest_limit(&groups, Path::new("/sys/fs/cgroup")).filter(|&limit| limit < total_memory())
}

fn lowest_limit(groups: &str, mount: &Path) -> Option<u64> {
    let limit_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => (mount.to_owned(), "memory.max"),
            "memory" => (mount.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        let read =
            |group: &Path| read_to_string(mount.join(group).join(file)).ok()?.trim().parse().ok();
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(read).min()
    };
    groups.lines().filter_map(limit_of).min()
}

/// This process's resident memory, in bytes.
pub fn resident_memory() -> u64 {
    let pages =
        read_to_string("/proc/self/statm").ok().and_then(|s| s.split(' ').nth(1)?.parse().ok());
    pages.unwrap_or(0u64) * crate::page_size() as u64
}

/// The NUMA node to which the block device with this number is attached, if the kernel knows.
pub fn node_of_device(device: u64) -> Option<usize> {
    let (major, minor) = (nix::sys::stat::major(device), nix::sys::stat::minor(device));
    let path = std::fs::canonicalize(format!("/sys/dev/block/{major}:{minor}")).ok()?;
    path.ancestors()
        .find_map(|folder| read_to_string(folder.join("numa_node")).ok()?.trim().parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parent_group_limits_its_children() {
        let mount = std::env::temp_dir().join(format!("nibble-cgroup-{}", std::process::id()));
        std::fs::create_dir_all(mount.join("a/b")).unwrap();
        std::fs::write(mount.join("a/memory.max"), "4096\n").unwrap();
        std::fs::write(mount.join("a/b/memory.max"), "max\n").unwrap();
        let limits = ["1:cpu:/x\n0::/a/b\n", "0::/\n"].map(|groups| lowest_limit(groups, &mount));
        std::fs::remove_dir_all(&mount).unwrap();
        assert_eq!(limits, [Some(4096), None]);
    }
}
