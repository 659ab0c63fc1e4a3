//! The few things that JavaScript does for every input, written against QuickJS's C interface: reading JSON, writing
//! it, copying flat objects, calling the host, the stream event, and `new Date`. Through the safe bindings and QuickJS's own JSON they would take most of a
//! call's time. The two things that keep built-ins within the time limit are here too: [`interrupts`] and [`search`].
//!
//! Here a `JSValue` that is returned is owned by the caller, and one that is passed is borrowed.

mod cache;
mod date;
mod event;
mod flat;
mod host;
mod interrupts;
mod layout;
mod parse;
mod plain;
mod search;
mod shapes;
mod stringify;
mod text;
mod values;

pub use self::cache::{install, is_ordinary, uninstall};
pub use self::date::install_date;
pub use self::event::{event, install_event};
pub use self::flat::{flatten, unflatten};
pub use self::host::{Argument, Arguments, host_function, resume_host_panic};
pub use self::interrupts::PollCountdown;
pub use self::parse::parse;
pub use self::plain::check_plain;
pub use self::search::{find, install_search};
pub use self::stringify::{LargeNumbers, stringify};
pub use self::text::Text;
pub use self::values::{call, for_each_member};
