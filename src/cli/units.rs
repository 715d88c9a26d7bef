//! Sizes, times and modes as people type and read them.

use std::time::Duration;

/// `KiB`, `MiB` and a bare `K`, `M` are powers of 1024. `kB`, `MB` are powers of 1000.
pub(super) fn size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let config = parse_size::Config::new();
    let config = if text.ends_with(['b', 'B']) { config } else { config.with_binary() };
    config.parse_size(text).map_err(|_| "expected a size such as 256MiB, 4GiB or 4g".into())
}

/// A bare number is seconds.
pub(super) fn duration(text: &str) -> Result<Duration, String> {
    let seconds =
        text.trim().parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let duration = seconds
        .or_else(|| humantime::parse_duration(text).ok())
        .filter(|duration| !duration.is_zero());
    duration.ok_or_else(|| "expected a time above zero, such as 500ms, 30s or 2h".into())
}

pub(super) fn mode(text: &str) -> Result<u32, String> {
    u32::from_str_radix(text, 8)
        .ok()
        .filter(|mode| *mode <= 0o777)
        .ok_or_else(|| "expected an octal mode such as 660".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for text in ["256MiB", "256mib", " 256 MiB ", "256m", "256Mi", "0.25GiB", "268435456"] {
            assert_eq!(size(text), Ok(256 << 20), "{text}");
        }
        assert_eq!(size("4 GB"), Ok(4_000_000_000));
        for text in ["", "MiB", "-1g", "4 gigs", "99999999999TiB"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times_need_no_unit_and_cannot_be_zero() {
        assert_eq!(
            ["1.5", "1500ms"].map(duration),
            [(); 2].map(|()| Ok(Duration::from_millis(1500)))
        );
        assert!(["0", "-1", "soon", "nan"].iter().all(|text| duration(text).is_err()));
    }
}
