//! The protocol's rules, by name, so that the simulator can break each and show that it notices.
//!
//! Outside this crate's tests every rule holds, and the checks compile to nothing.
//! `docs/cluster-protocol.md` gives the reasons.

macro_rules! rules {
    ($($(#[$when:meta])? $rule:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Rule {
            $($(#[$when])? $rule,)*
        }

        #[cfg(test)]
        pub(crate) const ALL: &[Rule] = &[$(Rule::$rule,)*];
    };
}

rules! {
    // Operations.
    RequestAdvancesReceiver,
    ReplyAdvancesSender,
    OlderWorldLineIsRefused,
    NewerWorldLineWaits,
    WriteStaysInItsWorldLine,
    LossIsBounded,
    // The cut.
    ReportAwaitsDisk,
    ReportAwaitsReplicas,
    ReportNamesTerm,
    CutAwaitsEveryShard,
    IdleShardsAdvance,
    IdleClusterWritesNothing,
    // Failures.
    FailureFreezesCut,
    CutYieldsToFailure,
    SenderRollsBack,
    ReceiverRollsBack,
    IndependentSurvivorKeepsWrites,
    SurvivorGoesBackToRecoveryPoint,
    ReportCountsInItsWorldLine,
    ReportAwaitsRollback,
    ReportAwaitsHistory,
    ServiceAwaitsHistory,
    ClientsAreTold,
    // Starts and stops.
    StartProbesShards,
    ProbeCountsAsExchange,
    LostDirectoryIsRefused,
    JoinIgnoresCut,
    JoinGoesBackToRecoveryPoint,
    UnreportedJoinKeepsRecoveryPoint,
    StopRefusesWork,
    StopAwaitsCut,
    StopFencesJoin,
    // Failover.
    PrimaryNeedsLeases,
    LeaseCountsFromHeartbeat,
    LeaseAllowsForDrift,
    GrantsEndWithTerm,
    TakeoverWaitsOutLease,
    StartWaitsOutLease,
    OnlyInSyncTakesOver,
    ReplicaIsRequiredFirst,
    ReplicaCatchesUpFirst,
    ProposedReplicaStaysRequired,
    HandoverStandsBack,
    // Moves.
    SourcePauses,
    SourceStaysPaused,
    FailedImportAborts,
    MoveAwaitsCut,
    FailureEndsMoves,
    MoveDeletesForeignSlots,
    RollbackDeletesForeignSlots,
    // Broken by the simulator's etcd, which alters the transaction.
    #[cfg(test)]
    CutChecksMembership,
    #[cfg(test)]
    RestartIsFailure,
}

#[cfg(test)]
thread_local! {
    /// The rule that does not hold on this thread.
    pub(crate) static BROKEN: std::cell::Cell<Option<Rule>> = const { std::cell::Cell::new(None) };
}

impl Rule {
    #[cfg(not(test))]
    pub(crate) const fn holds(self) -> bool {
        true
    }

    #[cfg(test)]
    pub(crate) fn holds(self) -> bool {
        BROKEN.get() != Some(self)
    }
}
