//! A clock that only a test moves. The actors that wait for a time follow it: in each round they take a turn, and say
//! when they next have work.

use std::collections::HashMap;

use tokio::sync::watch;

use super::time::TimeMs;

#[derive(Default)]
struct ClockState {
    now_ms: TimeMs,
    round: u64,
    followers_made: u64,
    /// By follower: the last round after which it had nothing to do, and when it next will.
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

    /// Wakes every follower and waits until all rest. Returns the first time at which one has work.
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
