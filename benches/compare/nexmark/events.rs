//! Nexmark's online auction: a seeded sequence of people, their auctions and their bids, as JSON.

use std::fmt::Write;

use fastrand::Rng;

use crate::Result;

const EVENTS_PER_SECOND: i64 = 10_000;
/// Each group of this many events is a person, some auctions, and then bids.
const EVENTS_PER_GROUP: i64 = 50;
const AUCTIONS_PER_GROUP: i64 = 3;
/// Midnight at the start of 2027.
const START_MS: i64 = 1_798_761_600_000;
/// The last three events come this much later than the others, which closes all of their windows.
const CLOSING_GAP_MS: i64 = 60_000;

const FIRST_ID: i64 = 1000;
const AUCTIONS_IN_FLIGHT: i64 = 100;
const ACTIVE_PEOPLE: i64 = 1000;
/// An event may name one of this many people or auctions that are still to come.
const ID_LEAD: i64 = 10;
/// One id in this many is hot until the next such id appears.
const HOT_ID_STEP: i64 = 100;

/// The average sizes of the records, which `extra` fills up. A number counts as eight bytes.
const PERSON_BYTES: usize = 200;
const AUCTION_BYTES: usize = 500;
const BID_BYTES: usize = 100;
const PIECE_BYTES: usize = 2 << 20;

const FIRST_NAMES: [&str; 8] = ["Ada", "Bruno", "Chloe", "Dmitri", "Elena", "Farid", "Greta", "Hiro"];
const LAST_NAMES: [&str; 8] = ["Abbott", "Berg", "Castillo", "Dunn", "Eriksen", "Fontaine", "Gupta", "Ho"];
const CITIES: [&str; 6] = ["Tucson", "Sacramento", "Boise", "Eugene", "Spokane", "Laramie"];
const STATES: [&str; 6] = ["AZ", "CA", "ID", "OR", "WA", "WY"];
const HOT_CHANNELS: [&str; 4] = ["search", "social", "mail", "app"];

/// The names of the streams.
pub const KINDS: [&str; 3] = ["person", "auction", "bid"];

/// These three keep what the answers need of an event, and of a text that is only its length.
pub struct Person {
    pub id: i64,
    pub name_length: i64,
    pub city_length: i64,
    pub state: &'static str,
    pub time_ms: i64,
}

pub struct Auction {
    pub id: i64,
    pub reserve: i64,
    pub time_ms: i64,
    pub expires_ms: i64,
    pub seller: i64,
    pub category: i64,
    pub extra_length: i64,
}

pub struct Bid {
    pub auction: i64,
    pub bidder: i64,
    pub price: i64,
    pub time_ms: i64,
    pub extra_length: i64,
}

/// The events of each kind, in order. The ids of people and of auctions have no gaps.
#[derive(Default)]
pub struct Events {
    pub people: Vec<Person>,
    pub auctions: Vec<Auction>,
    pub bids: Vec<Bid>,
}

impl Events {
    /// Hands `take` the same lines every time, in pieces, each with its place in [`KINDS`].
    pub fn generate(count: i64, mut take: impl FnMut(usize, &str) -> Result) -> Result<Self> {
        let mut generator = Generator { random: Rng::with_seed(7), events: Self::default() };
        let mut pieces: [String; 3] = Default::default();
        let closing_from = count - KINDS.len() as i64;
        for number in 0..count {
            let time_ms = START_MS + number * 1000 / EVENTS_PER_SECOND;
            let (kind, time_ms) = match number % EVENTS_PER_GROUP {
                _ if number >= closing_from => ((number - closing_from) as usize, time_ms + CLOSING_GAP_MS),
                0 => (0, time_ms),
                1..=AUCTIONS_PER_GROUP => (1, time_ms),
                _ => (2, time_ms),
            };
            [Generator::person, Generator::auction, Generator::bid][kind](&mut generator, time_ms, &mut pieces[kind])?;
            if pieces[kind].len() >= PIECE_BYTES || number >= closing_from {
                take(kind, &pieces[kind])?;
                pieces[kind].clear();
            }
        }
        Ok(generator.events)
    }

    pub fn person(&self, id: i64) -> Option<&Person> {
        self.people.get((id - FIRST_ID) as usize)
    }

    pub fn auction(&self, id: i64) -> Option<&Auction> {
        self.auctions.get((id - FIRST_ID) as usize)
    }
}

fn timestamp(time_ms: i64) -> String {
    let since_ms = time_ms - START_MS;
    let (hour, minute, second) = (since_ms / 3_600_000, since_ms / 60_000 % 60, since_ms / 1000 % 60);
    assert!(hour < 24, "all events are of one day");
    format!("2027-01-01T{hour:02}:{minute:02}:{second:02}.{:03}", since_ms % 1000)
}

struct Generator {
    random: Rng,
    events: Events,
}

impl Generator {
    fn pick(&mut self, texts: &[&'static str]) -> &'static str {
        texts[self.random.usize(..texts.len())]
    }

    fn letters(&mut self, lengths: std::ops::RangeInclusive<usize>) -> String {
        (0..self.random.usize(lengths)).map(|_| self.random.lowercase()).collect()
    }

    fn extra(&mut self, used_bytes: usize, average_bytes: usize) -> String {
        let missing = average_bytes - used_bytes;
        self.letters(missing - missing / 5..=missing + missing / 5)
    }

    /// From a dollar to a million dollars in cents, with each power of ten as likely as any other.
    fn price(&mut self) -> i64 {
        (10f64.powf(6.0 * self.random.f64()) * 100.0).round() as i64
    }

    /// Three times in four this is the hot person. The hot bidder's id is one past the hot seller's.
    fn person_id(&mut self, past_hot_id: i64) -> i64 {
        let people = self.events.people.len() as i64;
        FIRST_ID
            + match self.random.u8(..4) {
                0 => self.random.i64((people - ACTIVE_PEOPLE).max(0)..people + ID_LEAD),
                _ => (people - 1) / HOT_ID_STEP * HOT_ID_STEP + past_hot_id,
            }
    }

    /// Every other time this is the hot auction.
    fn auction_id(&mut self) -> i64 {
        let last = self.events.auctions.len() as i64 - 1;
        FIRST_ID
            + match self.random.bool() {
                true => last / HOT_ID_STEP * HOT_ID_STEP,
                false => self.random.i64((last - AUCTIONS_IN_FLIGHT).max(0)..=last + ID_LEAD),
            }
    }

    fn person(&mut self, time_ms: i64, lines: &mut String) -> std::fmt::Result {
        let id = FIRST_ID + self.events.people.len() as i64;
        let name = format!("{} {}", self.pick(&FIRST_NAMES), self.pick(&LAST_NAMES));
        let email = format!("{}@{}.example", self.letters(3..=7), self.letters(3..=5));
        let card = [(); 4].map(|()| format!("{:04}", self.random.u16(..10_000))).join(" ");
        let (city, state, time) = (self.pick(&CITIES), self.pick(&STATES), timestamp(time_ms));
        let extra = self.extra(8 + name.len() + email.len() + card.len() + city.len() + state.len(), PERSON_BYTES);
        let (name_length, city_length) = (name.len() as i64, city.len() as i64);
        self.events.people.push(Person { id, name_length, city_length, state, time_ms });
        write!(lines, r#"{{"id":{id},"name":"{name}","email_address":"{email}","credit_card":"{card}","#)?;
        writeln!(lines, r#""city":"{city}","state":"{state}","date_time":"{time}","extra":"{extra}"}}"#)
    }

    fn auction(&mut self, time_ms: i64, lines: &mut String) -> std::fmt::Result {
        let id = FIRST_ID + self.events.auctions.len() as i64;
        // On average an auction lasts until as many more have begun as are in flight.
        let average_ms = AUCTIONS_IN_FLIGHT * EVENTS_PER_GROUP / AUCTIONS_PER_GROUP * 1000 / EVENTS_PER_SECOND;
        let expires_ms = time_ms + self.random.i64(1..=2 * average_ms);
        let (seller, category, initial_bid) = (self.person_id(0), self.random.i64(10..15), self.price());
        let (reserve, item, description) = (initial_bid + self.price(), self.letters(3..=20), self.letters(3..=100));
        let extra = self.extra(6 * 8 + item.len() + description.len(), AUCTION_BYTES);
        let (time, expires, extra_length) = (timestamp(time_ms), timestamp(expires_ms), extra.len() as i64);
        self.events.auctions.push(Auction { id, reserve, time_ms, expires_ms, seller, category, extra_length });
        write!(lines, r#"{{"id":{id},"item_name":"{item}","description":"{description}","#)?;
        write!(
            lines,
            r#""initial_bid":{initial_bid},"reserve":{reserve},"date_time":"{time}","expires":"{expires}","#
        )?;
        writeln!(lines, r#""seller":{seller},"category":{category},"extra":"{extra}"}}"#)
    }

    fn bid(&mut self, time_ms: i64, lines: &mut String) -> std::fmt::Result {
        let (auction, bidder, price) = (self.auction_id(), self.person_id(1), self.price());
        let channel = match self.random.bool() {
            true => self.pick(&HOT_CHANNELS).to_owned(),
            false => format!("channel-{}", self.random.u16(..10_000)),
        };
        let url = format!("https://auctions.example/bids/item.htm?query=1&channel={channel}");
        // As is usual, the channel and the URL come on top of the average size.
        let (extra, time) = (self.extra(4 * 8, BID_BYTES), timestamp(time_ms));
        self.events.bids.push(Bid { auction, bidder, price, time_ms, extra_length: extra.len() as i64 });
        write!(lines, r#"{{"auction":{auction},"bidder":{bidder},"price":{price},"channel":"{channel}","#)?;
        writeln!(lines, r#""url":"{url}","date_time":"{time}","extra":"{extra}"}}"#)
    }
}
