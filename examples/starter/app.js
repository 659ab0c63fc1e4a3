// Adds up each user's orders, and sends a reminder after a day without one.

const DAY = 24 * 60 * 60 * 1000;

/** @type {import("../../flowstead").Application} */
export default {
  name: "Starter",
  streams: ["orders", "reminders"],
  datasets: { totals: { type: "keyValueTable", properties: { valueType: "counter" } } },
  flows: {
    Totals: {
      flowlets: {
        sum: {
          from: "stream:orders",
          process(event, ctx) {
            const { user, amount } = event.json();
            ctx.dataset("totals").increment(user, amount);
            ctx.setTimer(user, event.timestamp + DAY);
            ctx.log.info(`${user} ordered for ${amount}`);
          },
          onTimer: (user, _time, ctx) => ctx.send("reminders", user),
        },
      },
    },
  },
  procedures: {
    Lookup: { methods: { total: (args, ctx) => ctx.dataset("totals").getCounter(args.user) } },
  },
};
