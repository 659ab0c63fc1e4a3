// Has the names of examples/purchase-history.js, which the examples of the API description use. No call can throw,
// so a 500 is always the server's fault.

/**
 * Keeps a job or a workflow running for as long as the run's arguments say.
 * @param {import("../../flowstead").Context} ctx
 */
function hold(ctx) {
  const end = Date.now() + Number(ctx.args.holdMs ?? 0);
  while (Date.now() < end);
}

/** @type {import("../../flowstead").Application} */
export default {
  name: "PurchaseHistory",
  streams: ["purchaseStream"],
  datasets: { prices: "table" },
  flows: {
    PurchaseFlow: {
      flowlets: {
        reader: {
          from: "stream:purchaseStream",
          retries: 0,
          init(ctx) {
            ctx.log.info("ready");
            ctx.lineage([
              { name: "read", inputs: { endPoint: { name: "stream:purchaseStream" } }, outputs: { fields: ["price"] } },
              {
                name: "store",
                inputs: { fields: [{ origin: "read", name: "price" }] },
                outputs: { endPoint: { name: "prices" } },
              },
            ]);
          },
          /** @param {import("../../flowstead").StreamEvent} event */
          process(event, ctx) {
            if (event.text() === "bad") throw new Error("this makes a dead letter");
            ctx.dataset("prices").put("last", "price", "2");
          },
        },
        totals: {
          from: "stream:purchaseStream",
          window: { sizeMs: 60_000, time: (event) => event.timestamp, initial: () => 0, add: (n) => n + 1, close() {} },
        },
      },
    },
  },
  procedures: { PurchaseProcedure: { methods: { history: (args) => args } } },
  services: { CatalogLookupService: { runnables: { lookup: { handle: ({ path, query }) => ({ path, query }) } } } },
  mapreduce: { PurchaseHistoryBuilder: { input: "stream:purchaseStream", before: hold, map() {} } },
  workflows: {
    PurchaseHistoryWorkflow: {
      steps: [{ name: "hold", run: hold }],
      schedules: { DailySchedule: { cron: "0 4 * * *" } },
    },
  },
};
