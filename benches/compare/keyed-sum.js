// The keyed sum in JavaScript, as one flowlet and as two.

/** @type {import("../../flowstead").Application} */
export default {
  name: "Sums",
  streams: ["orders"],
  datasets: { totals: "keyValueTable" },
  flows: {
    One: {
      flowlets: {
        sum: {
          from: "stream:orders",
          instances: 2,
          process(event, ctx) {
            const order = event.json();
            ctx.dataset("totals").increment(order.user, order.amount);
          },
        },
      },
    },
    Two: {
      flowlets: {
        parse: {
          from: "stream:orders",
          instances: 2,
          process(event, ctx) {
            const order = event.json();
            ctx.emit([order.user, order.amount], { key: order.user });
          },
        },
        sum: {
          from: "parse",
          partition: "hash",
          process: (order, ctx) => ctx.dataset("totals").increment(order[0], order[1]),
        },
      },
    },
  },
  procedures: {
    Lookup: { methods: { total: (args, ctx) => ctx.dataset("totals").getCounter(args.user) } },
  },
};
