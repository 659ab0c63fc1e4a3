// A flow that makes its own input: counts random numbers by their last four, three, two and one digits.

/** @type {import("../flowstead").Application} */
export default {
  name: "CountRandom",
  description: "Counts random numbers",
  datasets: { randomTable: { type: "keyValueTable", properties: { valueType: "counter" } } },
  flows: {
    CountRandomFlow: {
      flowlets: {
        source: {
          tick: { everyMs: 1 },
          onTick(ctx) {
            ctx.emit(Math.floor(Math.random() * 10000));
          },
        },
        splitter: {
          from: "source",
          /** @param {number} number */
          process(number, ctx) {
            for (const modulus of [10000, 1000, 100, 10]) ctx.emit(number % modulus);
          },
        },
        counter: {
          from: "splitter",
          /** @param {number} number */
          process(number, ctx) {
            ctx.dataset("randomTable").increment(number);
          },
        },
      },
    },
  },
};
