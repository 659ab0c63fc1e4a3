//! This node's place among others. With the embedded store there are none, and all work is its own.

mod forward;
mod handle;
mod local_node;
mod membership;
mod shard_key;

pub use self::forward::{NODE_HEADER, PeerRequest, READ_ONLY_HEADER, USER_HEADER, pause};
pub use self::handle::Cluster;
pub(super) use self::membership::{Membership, MembershipArgs};
pub use self::shard_key::ShardKey;
