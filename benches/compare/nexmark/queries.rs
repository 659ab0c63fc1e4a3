//! Nexmark's streams and queries in our dialect. `peer.rs` turns them into Flink's.

use super::answers;
use super::checksum::Checksum;
use super::events::{Events, KINDS};

/// The columns of each of [`KINDS`].
pub const COLUMNS: [&str; 3] = [
    "id BIGINT, name TEXT, email_address TEXT, credit_card TEXT, city TEXT, state TEXT, date_time TIMESTAMP, extra TEXT",
    "id BIGINT, item_name TEXT, description TEXT, initial_bid BIGINT, reserve BIGINT, date_time TIMESTAMP, \
        expires TIMESTAMP, seller BIGINT, category BIGINT, extra TEXT",
    "auction BIGINT, bidder BIGINT, price BIGINT, channel TEXT, url TEXT, date_time TIMESTAMP, extra TEXT",
];
pub const LATENESS_SECONDS: u32 = 4;

pub fn create_streams() -> impl Iterator<Item = String> {
    KINDS.into_iter().zip(COLUMNS).map(|(kind, columns)| {
        format!(
            "CREATE STREAM {kind} ({columns}) WITH (event_time = 'date_time', lateness = '{LATENESS_SECONDS} seconds')"
        )
    })
}

pub struct Query {
    pub name: &'static str,
    pub select: &'static str,
    /// What [`Checksum::query`] is given. It leaves out the columns that depend on how a tie is broken.
    pub checked: &'static [&'static str],
    pub answer: fn(&Events) -> Checksum,
}

pub const QUERIES: [Query; 13] = [
    Query {
        name: "q0",
        select: "SELECT auction, bidder, price, date_time, extra FROM bid",
        checked: &["auction", "bidder", "price", "ms(date_time)", "length(extra)"],
        answer: answers::all_bids,
    },
    Query {
        name: "q1",
        select: "SELECT auction, bidder, CAST(0.908 AS NUMERIC(4, 3)) * price AS price, date_time, extra FROM bid",
        checked: &["auction", "bidder", "price * 1000", "ms(date_time)", "length(extra)"],
        answer: answers::bids_in_euros,
    },
    Query {
        name: "q2",
        select: "SELECT auction, price FROM bid WHERE auction % 123 = 0",
        checked: &["auction", "price"],
        answer: answers::bids_of_some_auctions,
    },
    Query {
        name: "q3",
        select: "SELECT p.name, p.city, p.state, a.id
            FROM auction AS a JOIN person AS p ON a.seller = p.id
            WHERE a.category = 10 AND (p.state = 'OR' OR p.state = 'ID' OR p.state = 'CA')",
        checked: &["length(name)", "length(city)", "ascii(state)", "id"],
        answer: answers::local_sellers,
    },
    Query {
        name: "q4",
        select: "SELECT category, avg(final_price) AS average
            FROM (
                SELECT a.category, max(b.price) AS final_price
                FROM auction AS a JOIN bid AS b ON a.id = b.auction
                WHERE b.date_time BETWEEN a.date_time AND a.expires
                GROUP BY a.id, a.category
            ) AS winning
            GROUP BY category",
        checked: &["category", "floor(average)"],
        answer: answers::average_winning_prices,
    },
    Query {
        name: "q5",
        select: "WITH counts AS (
                SELECT auction, count(*) AS num, window_start AS starttime, window_end AS endtime
                FROM HOP(bid, date_time, INTERVAL '2 seconds', INTERVAL '10 seconds')
                GROUP BY auction, window_start, window_end
            )
            SELECT c.auction, c.num
            FROM counts AS c
            JOIN (SELECT max(num) AS most, starttime, endtime FROM counts GROUP BY starttime, endtime) AS m
            ON c.starttime = m.starttime AND c.endtime = m.endtime AND c.num >= m.most",
        checked: &["auction", "num"],
        answer: answers::hot_auctions,
    },
    Query {
        name: "q7",
        select: "SELECT b.auction, b.price, b.bidder, b.date_time, b.extra
            FROM bid AS b
            JOIN (
                SELECT max(price) AS highest, window_end AS endtime
                FROM TUMBLE(bid, date_time, INTERVAL '10 seconds')
                GROUP BY window_start, window_end
            ) AS m ON b.price = m.highest
            WHERE b.date_time BETWEEN m.endtime - INTERVAL '10 seconds' AND m.endtime",
        checked: &["auction", "bidder", "price", "ms(date_time)", "length(extra)"],
        answer: answers::highest_bids,
    },
    Query {
        name: "q8",
        select: "SELECT p.id, p.name, p.starttime
            FROM (
                SELECT id, name, window_start AS starttime, window_end AS endtime
                FROM TUMBLE(person, date_time, INTERVAL '10 seconds')
                GROUP BY id, name, window_start, window_end
            ) AS p
            JOIN (
                SELECT seller, window_start AS starttime, window_end AS endtime
                FROM TUMBLE(auction, date_time, INTERVAL '10 seconds')
                GROUP BY seller, window_start, window_end
            ) AS a ON p.id = a.seller AND p.starttime = a.starttime AND p.endtime = a.endtime",
        checked: &["id", "length(name)", "ms(starttime)"],
        answer: answers::new_sellers,
    },
    Query {
        name: "q15",
        select: "SELECT CAST(date_time AS DATE) AS bid_day,
                count(*) AS bids,
                count(*) FILTER (WHERE price < 10000) AS low_bids,
                count(*) FILTER (WHERE price >= 10000 AND price < 1000000) AS middle_bids,
                count(*) FILTER (WHERE price >= 1000000) AS high_bids,
                count(DISTINCT bidder) AS bidders,
                count(DISTINCT bidder) FILTER (WHERE price < 10000) AS low_bidders,
                count(DISTINCT bidder) FILTER (WHERE price >= 10000 AND price < 1000000) AS middle_bidders,
                count(DISTINCT bidder) FILTER (WHERE price >= 1000000) AS high_bidders,
                count(DISTINCT auction) AS auctions,
                count(DISTINCT auction) FILTER (WHERE price < 10000) AS low_auctions,
                count(DISTINCT auction) FILTER (WHERE price >= 10000 AND price < 1000000) AS middle_auctions,
                count(DISTINCT auction) FILTER (WHERE price >= 1000000) AS high_auctions
            FROM bid
            GROUP BY CAST(date_time AS DATE)",
        checked: &[
            "ms(bid_day)",
            "bids",
            "low_bids",
            "middle_bids",
            "high_bids",
            "bidders",
            "low_bidders",
            "middle_bidders",
            "high_bidders",
            "auctions",
            "low_auctions",
            "middle_auctions",
            "high_auctions",
        ],
        answer: answers::daily_statistics,
    },
    Query {
        name: "q17",
        select: "SELECT auction, CAST(date_time AS DATE) AS bid_day,
                count(*) AS bids,
                count(*) FILTER (WHERE price < 10000) AS low_bids,
                count(*) FILTER (WHERE price >= 10000 AND price < 1000000) AS middle_bids,
                count(*) FILTER (WHERE price >= 1000000) AS high_bids,
                min(price) AS lowest, max(price) AS highest, avg(price) AS average, sum(price) AS total
            FROM bid
            GROUP BY auction, CAST(date_time AS DATE)",
        checked: &[
            "auction",
            "ms(bid_day)",
            "bids",
            "low_bids",
            "middle_bids",
            "high_bids",
            "lowest",
            "highest",
            "floor(average)",
            "total",
        ],
        answer: answers::auction_statistics,
    },
    Query {
        name: "q18",
        select: "SELECT auction, bidder, price, channel, url, date_time, extra
            FROM (
                SELECT *, row_number() OVER (PARTITION BY bidder, auction ORDER BY date_time DESC) AS place FROM bid
            ) AS ranked
            WHERE place <= 1",
        checked: &["auction", "bidder", "ms(date_time)"],
        answer: answers::last_bids,
    },
    Query {
        name: "q19",
        select: "SELECT auction, bidder, price, channel, url, date_time, extra, place
            FROM (SELECT *, row_number() OVER (PARTITION BY auction ORDER BY price DESC) AS place FROM bid) AS ranked
            WHERE place <= 10",
        checked: &["auction", "price", "place"],
        answer: answers::top_bids,
    },
    Query {
        name: "q20",
        select:
            "SELECT b.auction, b.bidder, b.price, b.channel, b.url, b.date_time, b.extra, a.item_name, a.description,
                a.initial_bid, a.reserve, a.date_time AS auction_time, a.expires, a.seller, a.category,
                a.extra AS auction_extra
            FROM bid AS b JOIN auction AS a ON b.auction = a.id
            WHERE a.category = 10",
        checked: &[
            "auction",
            "bidder",
            "price",
            "ms(date_time)",
            "length(extra)",
            "reserve",
            "ms(expires)",
            "seller",
            "length(auction_extra)",
        ],
        answer: answers::bids_of_one_category,
    },
];
