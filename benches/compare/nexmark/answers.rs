//! What each query must answer, computed from the events without SQL. A row has the query's checked columns.

use std::collections::{BTreeMap, BTreeSet};

use super::checksum::Checksum;
use super::events::{Auction, Bid, Events};

const WINDOW_MS: i64 = 10_000;
const SLIDE_MS: i64 = 2000;
const DAY_MS: i64 = 86_400_000;

fn start_of(time_ms: i64, size_ms: i64) -> i64 {
    time_ms - time_ms % size_ms
}

fn grouped<K: Ord, V>(pairs: impl Iterator<Item = (K, V)>) -> BTreeMap<K, Vec<V>> {
    let mut groups = BTreeMap::<K, Vec<V>>::new();
    pairs.for_each(|(key, value)| groups.entry(key).or_default().push(value));
    groups
}

fn largest(values: impl IntoIterator<Item = i64>) -> i64 {
    values.into_iter().max().unwrap_or_default()
}

fn bids_with_auctions(events: &Events) -> impl Iterator<Item = (&Bid, &Auction)> {
    events.bids.iter().filter_map(|bid| Some((bid, events.auction(bid.auction)?)))
}

fn bid_row(bid: &Bid) -> [i64; 5] {
    [bid.auction, bid.bidder, bid.price, bid.time_ms, bid.extra_length]
}

/// All prices, and then the low, the middle and the high ones.
const PRICE_RANGES: [std::ops::Range<i64>; 4] = [0..i64::MAX, 0..10_000, 10_000..1_000_000, 1_000_000..i64::MAX];

pub fn all_bids(events: &Events) -> Checksum {
    Checksum::of(events.bids.iter().map(bid_row))
}

pub fn bids_in_euros(events: &Events) -> Checksum {
    Checksum::of(events.bids.iter().map(|bid| bid_row(&Bid { price: 908 * bid.price, ..*bid })))
}

pub fn bids_of_some_auctions(events: &Events) -> Checksum {
    Checksum::of(events.bids.iter().filter(|bid| bid.auction % 123 == 0).map(|bid| [bid.auction, bid.price]))
}

pub fn local_sellers(events: &Events) -> Checksum {
    Checksum::of(events.auctions.iter().filter(|auction| auction.category == 10).filter_map(|auction| {
        let seller = events.person(auction.seller).filter(|seller| ["OR", "ID", "CA"].contains(&seller.state))?;
        Some([seller.name_length, seller.city_length, seller.state.as_bytes()[0].into(), auction.id])
    }))
}

pub fn average_winning_prices(events: &Events) -> Checksum {
    let in_time = bids_with_auctions(events).filter(|(bid, it)| (it.time_ms..=it.expires_ms).contains(&bid.time_ms));
    let prices = grouped(in_time.map(|(bid, auction)| ((auction.category, auction.id), bid.price)));
    let winning = grouped(prices.into_iter().map(|((category, _), prices)| (category, largest(prices))));
    Checksum::of(winning.iter().map(|(category, prices)| [*category, prices.iter().sum::<i64>() / prices.len() as i64]))
}

pub fn hot_auctions(events: &Events) -> Checksum {
    let mut windows = BTreeMap::<i64, BTreeMap<i64, i64>>::new();
    for bid in &events.bids {
        for slides in 0..WINDOW_MS / SLIDE_MS {
            let start_ms = start_of(bid.time_ms, SLIDE_MS) - slides * SLIDE_MS;
            *windows.entry(start_ms).or_default().entry(bid.auction).or_default() += 1;
        }
    }
    Checksum::of(windows.into_values().flat_map(|counts| {
        let most = largest(counts.values().copied());
        counts.into_iter().filter(move |(_, count)| *count == most).map(<[i64; 2]>::from)
    }))
}

pub fn highest_bids(events: &Events) -> Checksum {
    let prices = grouped(events.bids.iter().map(|bid| (start_of(bid.time_ms, WINDOW_MS), bid.price)));
    let windows = grouped(prices.into_iter().map(|(start_ms, prices)| (largest(prices), start_ms)));
    Checksum::of(events.bids.iter().flat_map(|bid| {
        // The query's BETWEEN includes the end of a window.
        let holds_bid = |start_ms: &&i64| (0..=WINDOW_MS).contains(&(bid.time_ms - **start_ms));
        windows.get(&bid.price).into_iter().flatten().filter(holds_bid).map(|_| bid_row(bid))
    }))
}

pub fn new_sellers(events: &Events) -> Checksum {
    let sellers: BTreeSet<_> = events.auctions.iter().map(|it| (it.seller, start_of(it.time_ms, WINDOW_MS))).collect();
    let people = events.people.iter().map(|it| [it.id, it.name_length, start_of(it.time_ms, WINDOW_MS)]);
    Checksum::of(people.filter(|[id, _, start_ms]| sellers.contains(&(*id, *start_ms))))
}

pub fn daily_statistics(events: &Events) -> Checksum {
    let days = grouped(events.bids.iter().map(|bid| (start_of(bid.time_ms, DAY_MS), bid)));
    Checksum::of(days.into_iter().map(|(day_ms, bids)| {
        let mut row = [day_ms; 13];
        for (place, prices) in PRICE_RANGES.iter().enumerate() {
            let chosen = || bids.iter().filter(|bid| prices.contains(&bid.price));
            row[1 + place] = chosen().count() as i64;
            row[5 + place] = chosen().map(|bid| bid.bidder).collect::<BTreeSet<_>>().len() as i64;
            row[9 + place] = chosen().map(|bid| bid.auction).collect::<BTreeSet<_>>().len() as i64;
        }
        row
    }))
}

pub fn auction_statistics(events: &Events) -> Checksum {
    let groups = grouped(events.bids.iter().map(|bid| ((bid.auction, start_of(bid.time_ms, DAY_MS)), bid.price)));
    Checksum::of(groups.into_iter().map(|((auction, day_ms), mut prices)| {
        prices.sort_unstable();
        let [all, low, middle, high] =
            PRICE_RANGES.map(|range| prices.iter().filter(|price| range.contains(*price)).count() as i64);
        let sum = prices.iter().sum::<i64>();
        [auction, day_ms, all, low, middle, high, prices[0], prices[prices.len() - 1], sum / all, sum]
    }))
}

pub fn last_bids(events: &Events) -> Checksum {
    let times = grouped(events.bids.iter().map(|bid| ((bid.auction, bid.bidder), bid.time_ms)));
    Checksum::of(times.into_iter().map(|((auction, bidder), times)| [auction, bidder, largest(times)]))
}

pub fn top_bids(events: &Events) -> Checksum {
    let auctions = grouped(events.bids.iter().map(|bid| (bid.auction, bid.price)));
    Checksum::of(auctions.into_iter().flat_map(|(auction, mut prices)| {
        prices.sort_unstable();
        prices.into_iter().rev().zip(1..=10).map(move |(price, rank)| [auction, price, rank])
    }))
}

pub fn bids_of_one_category(events: &Events) -> Checksum {
    Checksum::of(bids_with_auctions(events).filter(|(_, auction)| auction.category == 10).map(|(bid, it)| {
        let [auction, bidder, price, time_ms, extra_length] = bid_row(bid);
        [auction, bidder, price, time_ms, extra_length, it.reserve, it.expires_ms, it.seller, it.extra_length]
    }))
}
