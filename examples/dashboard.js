// A shop's dashboard, mostly in SQL: revenue by country and hour, and the orders of the last ten minutes. A flow raises
// an alert when a country's hour reaches 1,000, and a procedure serves the figures.
//
//   flowstead sql "INSERT INTO customers VALUES (1, 'DE')"
//   curl $API/streams/orders -d '{"customer": 1, "amount": 30.00, "placed": "2027-01-01T10:05:00Z"}'
//   curl $API/apps/Dashboard/procedures/Report/methods/figures
//   curl -N $API/streams/alerts/tail

const ALERT_TOTAL = 1000;

/** @type {import("../flowstead").Application} */
export default {
  name: "Dashboard",
  streams: ["alerts"],
  sql: `
    CREATE STREAM orders (customer BIGINT, amount NUMERIC(12,2), placed TIMESTAMP) WITH (event_time = 'placed');
    CREATE TABLE customers (id BIGINT PRIMARY KEY, country TEXT NOT NULL);

    CREATE MATERIALIZED VIEW revenue AS
      SELECT c.country, o.window_start AS hour, sum(o.amount) AS total
      FROM TUMBLE(orders, placed, INTERVAL '1 hour') o JOIN customers c ON c.id = o.customer
      GROUP BY c.country, o.window_start;

    CREATE MATERIALIZED VIEW right_now AS
      SELECT count(*) AS orders FROM orders WHERE placed > now() - INTERVAL '10 minutes';
  `,
  flows: {
    Alerts: {
      flowlets: {
        watch: {
          from: "changes:revenue",
          process({ before, after }, ctx) {
            if (after?.total >= ALERT_TOTAL && !(before?.total >= ALERT_TOTAL)) ctx.send("alerts", after);
          },
        },
      },
    },
  },
  procedures: {
    Report: {
      methods: {
        figures: (_, ctx) => ({
          revenue: ctx.dataset("revenue").scan(),
          recentOrders: ctx.dataset("right_now").scan()[0].orders,
        }),
      },
    },
  },
};
