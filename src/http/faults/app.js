// Passes numbered events on, moves money, appends to lists, and reports their changes. It checks nothing itself.

/**
 * @param {{ from: string, to: string, amount: number }} order
 * @param {import("../../../flowstead").Context} ctx
 */
function transfer({ from, to, amount }, ctx) {
  const accounts = ctx.dataset("accounts");
  if (accounts.getCounter(from) < amount) return;
  accounts.increment(from, -amount);
  accounts.increment(to, amount);
}

/** @type {import("../../../flowstead").Application} */
export default {
  name: "A",
  streams: ["in", "out", "fired", "changed"],
  datasets: { accounts: { type: "keyValueTable", properties: { valueType: "counter" } }, lists: "keyValueTable" },
  flows: {
    F: {
      flowlets: {
        parse: {
          from: "stream:in",
          key: (event) => event.key ?? "",
          instances: 2,
          batch: 7,
          process: (event, ctx) => ctx.emit(event.json(), { key: `another bucket for ${event.key}` }),
        },
        book: {
          from: "parse",
          partition: "hash",
          instances: 2,
          batch: 5,
          process(order, ctx) {
            transfer(order, ctx);
            ctx.send("out", order.id);
            ctx.setTimer(order.id, Date.now() + 20);
          },
          onTimer: (id, _, ctx) => ctx.send("fired", id),
        },
        follow: {
          from: "changes:lists",
          partition: "hash",
          instances: 2,
          batch: 3,
          process: (change, ctx) => ctx.send("changed", change),
        },
      },
    },
  },
  procedures: {
    P: {
      instances: 3,
      methods: {
        transfer,
        open: ({ account, amount }, ctx) => ctx.dataset("accounts").increment(account, amount),
        balances: (_, ctx) =>
          ctx
            .dataset("accounts")
            .scan()
            .map((entry) => entry.value),
        append({ reads, appends, number }, ctx) {
          const lists = ctx.dataset("lists");
          const read = (/** @type {string} */ key) => JSON.parse(String(lists.get(key) ?? "[]"));
          const seen = Object.fromEntries(reads.map((/** @type {string} */ key) => [key, read(key)]));
          for (const key of appends) lists.put(key, JSON.stringify([...read(key), number]));
          return seen;
        },
      },
    },
  },
};
