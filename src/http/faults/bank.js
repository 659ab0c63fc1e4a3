// Moves money between the tables of bank.sql, and reports every row that the view `audit` has ever had.

/** @type {import("../../../flowstead").Application} */
export default {
  name: "Bank",
  streams: ["orders", "audits"],
  flows: {
    Book: {
      flowlets: {
        book: {
          from: "stream:orders",
          batch: 3,
          process(event, ctx) {
            const { account, amount } = event.json();
            for (const [name, sign] of Object.entries({ checking: -1, savings: 1 })) {
              const table = ctx.dataset(name);
              table.put({ account, balance: (table.get(account)?.balance ?? 0) + sign * amount });
            }
            ctx.send("moves", { account, amount });
          },
        },
        watch: { from: "changes:audit", process: (change, ctx) => ctx.send("audits", change) },
      },
    },
  },
};
