//! A clock that only a test moves.
//!
//! The actors that wait for a time follow the clock in rounds. In each round every follower does the work that is due,
//! and then reports when it next has work, so the test can move the clock straight to that time.

use std::collections::HashMap;

use tokio::sync::watch;

use super::time::TimeMs;

#[derive(Default)]
struct ClockState {
    now_ms: TimeMs,
    round: u64,
    followers_made: u64,
    /// By follower id: the round of the last turn that left it no work, and the time at which it next has work.
    last_turns: HashMap<u64, Option<(u64, Option<TimeMs>)>>,
}

#[derive(Clone)]
pub struct ManualClock(watch::Sender<ClockState>);

impl ManualClock {
    pub fn new(now_ms: TimeMs) -> Self {
        Self(watch::Sender::new(ClockState { now_ms, ..ClockState::default() }))
    }

    pub fn now_ms(&self) -> TimeMs {
        self.0.borrow().now_ms
    }

    pub fn set(&self, now_ms: TimeMs) {
        self.0.send_modify(|state| state.now_ms = now_ms);
    }

    pub fn reached(&self, time_ms: TimeMs) -> impl Future<Output = ()> + use<> {
        let mut changes = self.0.subscribe();
        async move { drop(changes.wait_for(|state| state.now_ms >= time_ms).await) }
    }

    /// Wakes every follower and waits until none has work left. Returns the first time at which a follower has work
    /// again.
    pub async fn round(&self) -> Option<TimeMs> {
        self.0.send_modify(|state| state.round += 1);
        let is_over = |state: &ClockState| {
            state.last_turns.values().all(|turn| turn.is_some_and(|(round, _)| round == state.round))
        };
        let mut changes = self.0.subscribe();
        let state = changes.wait_for(is_over).await.ok()?;
        state.last_turns.values().filter_map(|turn| turn.and_then(|(_, due_ms)| due_ms)).min()
    }

    pub fn follower(&self) -> ClockFollower {
        let mut id = 0;
        self.0.send_modify(|state| {
            (id, state.followers_made) = (state.followers_made, state.followers_made + 1);
            state.last_turns.insert(id, None);
        });
        ClockFollower { manual_clock: self.clone(), id, round: 0 }
    }
}

/// An actor's part in the rounds of a manual clock. No round ends until this follower has ended a turn in it.
pub struct ClockFollower {
    manual_clock: ManualClock,
    id: u64,
    round: u64,
}

impl ClockFollower {
    pub fn begin_turn(&mut self) {
        self.round = self.manual_clock.0.borrow().round;
    }

    /// Ends a turn that has left no work until `due_ms`. The future resolves at the next round.
    pub fn end_turn(&self, due_ms: Option<TimeMs>) -> impl Future<Output = ()> + use<> {
        let (round, mut changes) = (self.round, self.manual_clock.0.subscribe());
        self.manual_clock.0.send_modify(|state| _ = state.last_turns.insert(self.id, Some((round, due_ms))));
        async move { drop(changes.wait_for(|state| state.round != round).await) }
    }
}

impl Drop for ClockFollower {
    fn drop(&mut self) {
        self.manual_clock.0.send_modify(|state| _ = state.last_turns.remove(&self.id));
    }
}
