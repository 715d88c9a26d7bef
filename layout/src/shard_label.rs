//! Defines the label that ties a commit of a shard's directory to a commit of its cluster.

/// How a commit of the directory relates to the cluster. Its numbers are those of the cluster. One commit
/// of the cluster is one or more consecutive commits of the directory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardLabel {
    /// The cluster's commit, or 0 for the pages of a copy.
    pub number: u64,
    /// The last earlier commit that has a write on this shard.
    pub previous: u64,
    /// No rollback will go back further than this.
    pub recovery_point: u64,
    /// If the commit is a rollback, the commit whose state it restores.
    pub rollback_to: Option<u64>,
    /// Whether this is the last part of the cluster's commit.
    pub is_last: bool,
    /// Whether the keys are a copy that is incomplete, or that cannot be rolled back far enough yet.
    pub is_partial: bool,
}

impl ShardLabel {
    /// The length of an encoded label.
    pub const WORDS: usize = 5;

    /// The last commit of the cluster that is complete after this part.
    pub fn closed(&self) -> u64 {
        if self.is_last { self.number } else { self.previous }
    }

    /// The label as it is stored and sent.
    pub fn encode(&self) -> [u64; Self::WORDS] {
        let flags = u64::from(self.rollback_to.is_some())
            | u64::from(self.is_last) << 1
            | u64::from(self.is_partial) << 2;
        [self.number, self.previous, self.recovery_point, self.rollback_to.unwrap_or(0), flags]
    }

    /// Reads an encoded label. `None` if words are missing.
    pub fn decode(mut words: impl Iterator<Item = u64>) -> Option<Self> {
        let (number, previous, recovery_point) = (words.next()?, words.next()?, words.next()?);
        let (to, flags) = (words.next()?, words.next().filter(|&flags| flags < 8)?);
        let [is_rollback, is_last, is_partial] = [1, 2, 4].map(|bit| flags & bit != 0);
        let rollback_to = is_rollback.then_some(to);
        Some(Self { number, previous, recovery_point, rollback_to, is_last, is_partial })
    }
}
