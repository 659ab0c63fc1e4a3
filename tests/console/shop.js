// The application that the tests deploy. An order fails while its item is not in the dataset `prices`.

export default {
  name: "Shop",
  version: "1.0",
  description: "Sums orders",
  streams: ["orders"],
  datasets: { prices: "keyValueTable", totals: { type: "keyValueTable", properties: { valueType: "counter" } } },
  flows: {
    Totals: {
      flowlets: {
        price: {
          from: "stream:orders",
          retries: 0,
          process(event, ctx) {
            const price = ctx.dataset("prices").get(event.text());
            if (price === null) throw new Error(`no price for ${event.text()}`);
            ctx.log.info(`priced ${event.text()}`);
            ctx.emit({ item: event.text(), price: Number(price) }, { output: "priced" });
          },
        },
        sum: { from: "price.priced", process: ({ item, price }, ctx) => ctx.dataset("totals").increment(item, price) },
      },
    },
  },
  procedures: {
    Lookup: {
      methods: {
        echo: (args) => args,
        refuse: (args, ctx) => ctx.fail(args.status, "no such customer"),
        reset: (args, ctx) => ctx.dataset("totals").delete("tea"),
      },
    },
  },
  services: { Catalog: { runnables: { front: { handle: ({ method, path, query }) => ({ method, path, query }) } } } },
  workflows: {
    Nightly: {
      steps: [{ name: "announce", run: (ctx) => ctx.log.info("announced") }],
      schedules: { Yearly: { cron: "0 4 1 1 *" } },
    },
  },
};
