// Every kind of program together. A flow stores purchases, asking a service for each product's catalog id. A
// scheduled workflow runs a job that groups them by customer, and a procedure serves the result.

/**
 * @typedef {object} Purchase
 * @property {string} customer
 * @property {string} product
 * @property {number} quantity
 * @property {number} price
 * @property {number} purchaseTime
 * @property {string} catalogId
 */

const purchaseSchema = {
  customer: "string",
  product: "string",
  quantity: "int",
  price: "int",
  purchaseTime: "long",
  catalogId: "string",
};

/**
 * @param {string} text
 * @returns {number}
 */
function integer(text) {
  if (!/^-?\d{1,9}$/.test(text)) throw new Error(`${text} is not a whole number`);
  return Number(text);
}

/** @type {import("../flowstead").Application} */
export default {
  name: "PurchaseHistory",
  description: "Keeps what each customer has bought",
  streams: ["purchaseStream"],
  datasets: {
    purchases: { type: "objectStore", properties: { schema: purchaseSchema } },
    history: {
      type: "objectStore",
      properties: { schema: { customer: "string", purchases: { type: "array", items: purchaseSchema } } },
    },
    frequentCustomers: { type: "keyValueTable", properties: { valueType: "counter" } },
  },
  flows: {
    PurchaseFlow: {
      description: "Stores lines like `joe bought 10 pineapples for $20`",
      flowlets: {
        reader: {
          from: "stream:purchaseStream",
          /** @param {import("../flowstead").StreamEvent} event */
          process(event, ctx) {
            const words = /^(\S+) bought (\S+) (\S+) for \$(\S+)$/.exec(event.text().trim());
            if (!words) return;
            const [, customer, count, item, price] = words;
            const quantity = integer(count);
            const product = quantity === 1 ? item : item.replace(/s$/, "");
            const purchase = { customer, product, quantity, price: integer(price), purchaseTime: event.timestamp };
            // Purchases can share a millisecond, so the offset is part of the key.
            ctx.emit({ key: `${event.timestamp}-${String(event.offset).padStart(12, "0")}`, purchase });
          },
        },
        collector: {
          from: "reader",
          async process({ key, purchase }, ctx) {
            // A purchase is worth keeping even while the catalog is down.
            const catalogId = await ctx
              .service("CatalogLookupService")
              .call(purchase.product)
              .catch(() => "");
            ctx.dataset("purchases").put(key, { ...purchase, catalogId });
          },
        },
      },
    },
  },
  services: {
    CatalogLookupService: {
      description: "Gives the catalog id of the product in the path",
      runnables: { lookup: { handle: (request) => `Cat-${request.path}` } },
    },
  },
  mapreduce: {
    PurchaseHistoryBuilder: {
      description: "Groups the purchases by customer",
      input: "dataset:purchases",
      /** @param {Purchase} purchase */
      map(_key, purchase, ctx) {
        if (purchase.price > 100000) ctx.metrics.count("purchases.large");
        ctx.emit(purchase.customer, purchase);
      },
      reduce(customer, values, ctx) {
        const purchases = [...values].sort((a, b) => a.purchaseTime - b.purchaseTime);
        if (purchases.length === 1) ctx.metrics.count("customers.rare");
        if (purchases.length > 10) {
          ctx.metrics.count("customers.frequent");
          ctx.dataset("frequentCustomers").put(customer, purchases.length);
        }
        ctx.dataset("history").put(customer, { customer, purchases });
      },
    },
  },
  workflows: {
    PurchaseHistoryWorkflow: {
      description: "Rebuilds the histories every night",
      steps: ["mapreduce:PurchaseHistoryBuilder"],
      schedules: { DailySchedule: { cron: "0 4 * * *", timezone: "UTC" } },
    },
  },
  procedures: {
    PurchaseProcedure: {
      description: "Gives a customer's history",
      methods: {
        history({ customer }, ctx) {
          if (typeof customer !== "string") ctx.fail(400, "give a customer");
          return ctx.dataset("history").get(customer) ?? ctx.fail(404, `${customer} has no history`);
        },
      },
    },
  },
};
