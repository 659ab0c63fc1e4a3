//! This node as a member of a cluster: its lease, which work it owns, and its requests to other nodes. With the
//! embedded store there is no cluster, and this node owns all work.

mod forward;
mod handle;
mod local_node;
mod membership;
mod shard_key;

pub use self::forward::{NODE_HEADER, PeerRequest, READ_ONLY_HEADER, USER_HEADER, pause};
pub use self::handle::Cluster;
pub(super) use self::membership::{Membership, MembershipArgs};
pub use self::shard_key::ShardKey;
