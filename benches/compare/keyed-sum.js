// The keyed sum and the windowed count in JavaScript, each as one flowlet and as two; a sum that takes much
// CPU; and a flowlet with timers.

/** @type {Omit<import("../../flowstead").Window, "time">} */
const count = {
  sizeMs: 60_000,
  initial: () => 0,
  add: (count) => count + 1,
  close: (user, count, _, ctx) => ctx.dataset("totals").increment(user, count * count),
};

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
    WindowOne: {
      flowlets: {
        count: {
          from: "stream:orders",
          instances: 2,
          window: { ...count, time: (event) => event.json().time, key: (event) => event.json().user },
        },
      },
    },
    WindowTwo: {
      flowlets: {
        parse: {
          from: "stream:orders",
          process(event, ctx) {
            const order = event.json();
            ctx.emit([order.user, order.time]);
          },
        },
        count: { from: "parse", window: { ...count, time: (order) => order[1], key: (order) => order[0] } },
      },
    },
    Heavy: {
      flowlets: {
        sum: {
          from: "stream:orders",
          instances: 2,
          process(event, ctx) {
            const { user, amount } = event.json();
            let hash = amount;
            for (let round = 0; round < 10_000; round++) hash = (hash * 31 + round) % 1_000_003;
            if (hash >= 0) ctx.dataset("totals").increment(user, amount);
          },
        },
      },
    },
    Timers: {
      flowlets: {
        alarm: {
          from: "stream:orders",
          process: (event, ctx) => ctx.setTimer(event.text(), Number(ctx.args.due)),
          onTimer: (_key, _time, ctx) => ctx.dataset("totals").increment("fired"),
        },
      },
    },
  },
  procedures: {
    Lookup: { methods: { total: (args, ctx) => ctx.dataset("totals").getCounter(args.user) } },
  },
};
